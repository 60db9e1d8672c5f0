// Moves signals between global memory and a warp's threads, through shared memory.
//
// Each thread works along its own sequence, but a coalesced access needs neighbouring threads at
// neighbouring addresses. So the warp copies a tile of 32 sequences by 32 samples together, along
// whichever of the two is contiguous, with vector loads and stores where the strides allow.
#pragma once

#include "lagssm/cuda/kernels/windows.cuh"

namespace lagssm::cuda {

/// The samples of one thread's sequence that a tile holds.
struct TileRow {
  int64_t offset;  ///< of the first, in the signal
  int count;       ///< may be negative, or more than a tile holds
};

/// A block must be one warp, and all its threads must call `load` and `store` together.
template <typename T>
class StagedTile {
 public:
  static constexpr int kPitch = kWarp + 1;  // no bank conflicts, along either dimension
  static constexpr size_t kBytes = (sizeof(TileRow) + sizeof(T) * kPitch) * kWarp;

  /// The `number`-th tile in shared memory.
  __device__ explicit StagedTile(int number)
      : rows_(reinterpret_cast<TileRow*>(shared_memory<char>() + number * kBytes)),
        values_(reinterpret_cast<T*>(rows_ + kWarp)) {}

  /// Entries past a row's count are left unspecified.
  __device__ void load(const Samples& signal, const Problem& problem, TileRow own) const {
    copy</*IsLoad=*/true>(signal, problem, own);
  }

  __device__ void store(const Samples& signal, const Problem& problem, TileRow own) const {
    copy</*IsLoad=*/false>(signal, problem, own);
  }

  /// Gives each thread's row the values entry(its key, i) for i below `Count`, and after them what
  /// rounding those to T lost. Neighbouring threads fetch neighbouring entries.
  template <int Count, typename Entry>
  __device__ void gather(int64_t key, const Entry& entry) const {
    static_assert(2 * Count <= kWarp);
    rows_[thread_index()].offset = key;
    __syncthreads();
#pragma unroll 8
    for (int index = thread_index(); index < Count * kWarp; index += kWarp) {
      const double value = entry(rows_[index / Count].offset, index % Count);
      const int place = index / Count * kPitch + index % Count;
      values_[place] = static_cast<T>(value);
      values_[place + Count] = static_cast<T>(value - static_cast<T>(value));
    }
    __syncthreads();
  }

  __device__ T* own_row() const { return values_ + thread_index() * kPitch; }

  /// This thread's samples from that position of its chunk on.
  __device__ Piece<T> piece(int position) const {
    Piece<T> result;
#pragma unroll
    for (int i = 0; i < kPiece; ++i) result.values[i] = own_row()[position % kWarp + i];
    return result;
  }

  __device__ void put(int position, const Piece<T>& piece) const {
#pragma unroll
    for (int i = 0; i < kPiece; ++i) own_row()[position % kWarp + i] = piece.values[i];
  }

 private:
  template <typename Stored, int Count>
  struct alignas(sizeof(Stored) * Count) Vector {
    Stored values[Count];
  };

  // Whether every vector is aligned, and lies wholly inside or outside the signal.
  static __device__ bool has_vectors(const Samples& signal, const Problem& problem,
                                     bool is_along_time) {
    const int64_t channel_stride = problem.channels == 1 ? 0 : signal.channel_stride;
    const int64_t multiples =
        signal.batch_stride |
        (is_along_time ? channel_stride | problem.length : signal.time_stride | problem.channels);
    const bool is_contiguous = is_along_time
                                   ? signal.time_stride == 1 && signal.order == Order::forward
                                   : signal.channel_stride == 1;
    return is_contiguous && multiples % kPack<T> == 0 &&
           reinterpret_cast<uintptr_t>(signal.data) % 16 == 0;
  }

  template <bool IsLoad>
  __device__ void copy(const Samples& signal, const Problem& problem, TileRow own) const {
    const bool is_along_time = problem.channels == 1 || signal.time_stride < signal.channel_stride;
    const int64_t step = signal.order == Order::forward ? signal.time_stride : -signal.time_stride;
    rows_[thread_index()] = own;
    __syncthreads();  // the rows, and the threads' use of the values
    with_data<T>(signal, [&](auto* data) {
      if (has_vectors(signal, problem, is_along_time))
        copy_by<IsLoad, kPack<T>>(data, step, is_along_time);
      else
        copy_by<IsLoad, 1>(data, step, is_along_time);
    });
    __syncthreads();
  }

  // A thread starts several loads before it uses any, so that their latencies overlap.
  template <bool IsLoad, int Count, typename Stored>
  __device__ void copy_by(Stored* data, int64_t step, bool is_along_time) const {
    constexpr int kInFlight = 8;
    const int inner = thread_index() * Count % kWarp;
    const int next = is_along_time ? 1 : kPitch;
#pragma unroll 1
    for (int first = thread_index() * Count / kWarp; first < kWarp; first += kInFlight * Count) {
      Vector<Stored, Count> vectors[kInFlight] = {};
      const auto each = [&](const auto& body) {
#pragma unroll
        for (int i = 0; i < kInFlight; ++i) {
          const int row = is_along_time ? first + i * Count : inner;
          const int sample = is_along_time ? inner : first + i * Count;
          body(vectors[i], row, sample, values_ + row * kPitch + sample);
        }
      };
      each([&](Vector<Stored, Count>& vector, int row, int sample, const T* staged) {
        if (sample >= rows_[row].count) return;
        auto* const global =
            reinterpret_cast<Vector<Stored, Count>*>(data + rows_[row].offset + sample * step);
        if constexpr (IsLoad) {
          vector = *global;
        } else {
#pragma unroll
          for (int c = 0; c < Count; ++c)
            vector.values[c] = static_cast<Stored>(staged[ptrdiff_t{c} * next]);
          *global = vector;
        }
      });
      if constexpr (IsLoad) {
        each([&](const Vector<Stored, Count>& vector, int /*row*/, int /*sample*/, T* staged) {
#pragma unroll
          for (int c = 0; c < Count; ++c)
            staged[ptrdiff_t{c} * next] = static_cast<T>(vector.values[c]);
        });
      }
    }
  }

  TileRow* rows_;
  T* values_;
};

}  // namespace lagssm::cuda
