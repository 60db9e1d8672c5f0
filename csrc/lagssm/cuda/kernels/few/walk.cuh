// One thread's chunk of one sequence: where its samples are, and its readout.
#pragma once

#include "lagssm/cuda/kernels/few/staging.cuh"
#include "lagssm/cuda/launch_few.h"

namespace lagssm::cuda {

/// A state, or its gradient. Loops over it are unrolled, which keeps it in registers.
template <typename T, int Width>
struct State {
  T values[Width] = {};

  __device__ T& operator[](int n) { return values[n]; }
  __device__ T operator[](int n) const { return values[n]; }

  template <typename Stored>
  static __device__ bool has_packs(const Vectors<Stored>& vectors) {
    const auto address = reinterpret_cast<uintptr_t>(vectors.data);
    return vectors.size == Width && address != 0 && address % 16 == 0;
  }

  /// From contiguous vectors that may be absent, or shorter than the width.
  template <typename Stored>
  static __device__ State load(const Vectors<Stored>& vectors, int64_t index) {
    State state;
    if (has_packs(vectors)) {
#pragma unroll
      for (int n = 0; n < Width; n += kPack<Stored>) {
        const auto pack = load_pack(vectors.data + index * Width + n);
#pragma unroll
        for (int c = 0; c < kPack<Stored>; ++c) state[n + c] = static_cast<T>(pack[c]);
      }
      return state;
    }
#pragma unroll
    for (int n = 0; n < Width; ++n) {
      if (vectors.data != nullptr && n < vectors.size)
        state[n] = static_cast<T>(vectors.data[index * vectors.size + n]);
    }
    return state;
  }

  template <typename Stored>
  __device__ void store(const Vectors<Stored>& vectors, int64_t index) const {
    if (has_packs(vectors)) {
#pragma unroll
      for (int n = 0; n < Width; n += kPack<Stored>) {
        Pack<Stored> pack;
#pragma unroll
        for (int c = 0; c < kPack<Stored>; ++c) pack[c] = static_cast<Stored>(values[n + c]);
        store_pack(vectors.data + index * Width + n, pack);
      }
      return;
    }
#pragma unroll
    for (int n = 0; n < Width; ++n) {
      if (vectors.data != nullptr && n < vectors.size)
        vectors.data[index * vectors.size + n] = static_cast<Stored>(values[n]);
    }
  }

  __device__ void add(T factor, const State& other) {
#pragma unroll
    for (int n = 0; n < Width; ++n) values[n] += factor * other[n];
  }

  __device__ T dot(const State& other, T sum) const {
#pragma unroll
    for (int n = 0; n < Width; ++n) sum += values[n] * other[n];
    return sum;
  }
};

LAGSSM_HOST_DEVICE inline int64_t chunks_in(const Chunking& chunking) {
  return chunking.items() * chunking.problem.channels;
}

/// A *position* counts the chunk's samples in the order of the pass. A block is one warp, whose
/// threads must all call `forwards`, `backwards`, `read` and `write` together.
template <typename T, int Width>
class ChunkWalk {
 public:
  using Own = State<T, Width>;

  /// `index` counts as (items, channels) do. Threads past the last chunk only help to copy tiles.
  __device__ ChunkWalk(const FewCall<T, Width>& call, int64_t index)
      : call_(call),
        exists(index < chunks_in(call.chunking)),
        item(exists ? index / problem().channels : 0),
        channel(exists ? index - item * problem().channels : 0) {
    row_ = static_cast<unsigned>(item) / call.chunking.chunks;
    if (exists)
      count = static_cast<int>(call.samples_in(row_, item - row_ * call.chunking.chunks, 1));
    const auto size = static_cast<int>(problem().size);
    C = Own::load(Vectors<const T>{call.C, size}, channel);
    D = call.D != nullptr ? call.D[channel] : T(0);
  }

  /// Calls body(first position) for each piece. The loop is the same in every thread.
  template <typename Body>
  __device__ void forwards(const Body& body) const {
    for (int first = 0; first < longest(); first += kPiece) body(first);
  }

  template <typename Body>
  __device__ void backwards(const Body& body) const {
    for (int first = (longest() - 1) / kPiece * kPiece; first >= 0; first -= kPiece) body(first);
  }

  /// One signal's way through shared memory.
  struct Stage {
    StagedTile<T> tile;
    int first = -1;  ///< the position that the tile starts at
  };

  /// The piece from position `first` on. An absent signal reads as zeros.
  __device__ Piece<T> read(const Samples& signal, Stage& stage, int first) const {
    if (signal.data == nullptr) return {};
    if (const int start = first / kWarp * kWarp; stage.first != start) {
      stage.tile.load(signal, problem(), tile_row(signal, start, count));
      stage.first = start;
    }
    return stage.tile.piece(first);
  }

  /// Stores the tile once `is_whole`. The piece must be zero from position `count` on.
  __device__ void write(const Samples& signal, const Stage& stage, int first, const Piece<T>& piece,
                        bool is_whole) const {
    if (signal.data == nullptr) return;
    stage.tile.put(first, piece);
    if (!is_whole) return;
    const int start = first / kWarp * kWarp;
    stage.tile.store(signal, problem(), tile_row(signal, start, is_reversed() ? count : extent()));
    if (!is_reversed() || start != 0) return;
    with_data<T>(signal, [&](auto* data) {  // the padding does not run backwards
      for (int position = count; position < extent(); ++position)
        data[offset_of(signal, position)] = static_cast<std::decay_t<decltype(*data)>>(T(0));
    });
  }

  /// Whether the piece is the last of its tile, going forwards.
  __device__ bool ends_tile(int first) const {
    return (first + kPiece) % kWarp == 0 || first + kPiece >= longest();
  }

  /// How many positions are within the signal. Those from `count` on are past the row's end.
  __device__ int extent() const {
    return exists ? static_cast<int>(least<int64_t>(problem().length - start(), call_.chunk)) : 0;
  }

  /// A position's place in a contiguous (batch, length, channels) array.
  __device__ int64_t place_of(int position) const {
    return (row_ * problem().length + time_of(position)) * problem().channels + channel;
  }

  /// Tells the carrying whether this chunk clears the state.
  __device__ void note_resets() const {
    if (call_.resets == nullptr || !exists || channel != 0) return;
    unsigned resets = 0;
    for (int first = 0; first < count; first += kPiece) resets |= resets_from(first);
    call_.has_reset[item] = resets != 0;
  }

  /// Bit i says whether the state is cleared before position first + i.
  __device__ unsigned resets_from(int first) const {
    unsigned bits = 0;
    if (call_.resets == nullptr) return bits;
    // A reset before a sample is, backwards, one before its predecessor.
    const int shift = is_reversed() ? 1 : 0;
    for (int i = 0; i < kPiece && first + i < count; ++i) {
      const int64_t time = time_of(first + i) + shift;
      if (time < problem().length_of(row_) && call_.resets[row_ * problem().length + time])
        bits |= 1U << i;
    }
    return bits;
  }

 protected:
  __device__ const Problem& problem() const { return call_.chunking.problem; }
  __device__ bool is_reversed() const { return call_.u.order == Order::from_end; }
  __device__ int64_t start() const { return (item - row_ * call_.chunking.chunks) * call_.chunk; }
  __device__ int longest() const {
    return static_cast<int>(least<int64_t>(problem().length, call_.chunk));
  }

  __device__ int64_t offset_of(const Samples& signal, int position) const {
    return row_ * signal.batch_stride + channel * signal.channel_stride +
           time_of(position) * signal.time_stride;
  }

  __device__ TileRow tile_row(const Samples& signal, int first, int end) const {
    return {offset_of(signal, first), end - first};
  }

  __device__ int64_t time_of(int position) const {
    const int64_t along = start() + position;
    return is_reversed() && position < count ? problem().length_of(row_) - 1 - along : along;
  }

  const FewCall<T, Width>& call_;
  int64_t row_ = 0;

 public:
  bool exists;
  int64_t item;
  int64_t channel;
  int count = 0;  ///< of the row's samples in this chunk
  Own C;
  T D;
};

}  // namespace lagssm::cuda
