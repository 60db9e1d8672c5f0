// The matrix product behind every pass over a signal. A block has eight *slots*, which are
// neighbouring channels, and each warp keeps one slot's tile of sums in registers. For loads and
// stores the threads regroup, so that neighbours touch neighbouring channels: whole sectors of
// memory then move, whether time or channels lie closer together.
#pragma once

#include "lagssm/cuda/kernels/windows.cuh"

namespace lagssm::cuda {

inline constexpr int kSlots = 8;
inline constexpr int kTileThreads = kSlots * kWarp;
inline constexpr int kTileRows = 32;

template <typename T>
inline constexpr int kTileColumns = 16 * kPack<T>;

/// The slot that this thread loads and stores for, and its place among those that do.
__device__ inline int moving_slot() { return thread_index() % kSlots; }
__device__ inline int moving_place() { return thread_index() / kSlots; }

/// Which way a factor's pieces run: along the sum, or along the side of the tile.
enum class Along : uint8_t { depth, side };

/// kPiece terms of each sum, for one factor of every slot: (slot, depth, Side) in shared memory.
template <typename T, int Side>
struct Slab {
  static constexpr int kStride = kPiece * Side + kPack<T>;  // off by a pack, against bank conflicts
  static constexpr int kPieces = Side / kWarp;              // that each thread moves

  static __device__ int depth_of(int i) { return (moving_place() + i * kWarp) / (Side / kPiece); }
  static __device__ int side_of() { return moving_place() % (Side / kPiece) * kPiece; }

  /// `read(side, depth)` gives the piece that starts there.
  template <Along Way, typename Read>
  static __device__ void fetch(Piece<T> (&pieces)[kPieces], const Read& read) {
#pragma unroll
    for (int i = 0; i < kPieces; ++i)
      pieces[i] =
          Way == Along::depth ? read(moving_place() + i * kWarp, 0) : read(side_of(), depth_of(i));
  }

  template <Along Way>
  static __device__ void place(const Piece<T> (&pieces)[kPieces], T* slabs) {
    T* const own = slabs + moving_slot() * kStride;
#pragma unroll
    for (int i = 0; i < kPieces; ++i) {
      if constexpr (Way == Along::side) {
        store_piece(own + depth_of(i) * Side + side_of(), pieces[i]);
      } else {
#pragma unroll
        for (int k = 0; k < kPiece; ++k)
          own[k * Side + moving_place() + i * kWarp] = pieces[i].values[k];
      }
    }
  }
};

template <typename T>
class Tile {
  using Left = Slab<T, kTileRows>;
  using Right = Slab<T, kTileColumns<T>>;

 public:
  static constexpr size_t kSharedBytes = kSlots * (Left::kStride + Right::kStride) * sizeof(T);

  /// Only the first `slots` are in use.
  __device__ explicit Tile(int64_t slots) : is_used_(thread_index() / kWarp < slots) {}

  /// Runs `terms`, which calls `add`. If that gives a NaN, it runs them again carefully.
  template <typename Terms>
  __device__ void sum(const Terms& terms) {
#pragma unroll 1
    for (is_careful_ = false;; is_careful_ = true) {
#pragma unroll
      for (int r = 0; r < kPiece; ++r) sums_[r][0] = sums_[r][1] = {};
      terms();
      bool has_nan = false;
#pragma unroll
      for (int r = 0; r < kPiece; ++r) {
#pragma unroll
        for (int c = 0; c < kPack<T>; ++c)
          has_nan |= std::isnan(sums_[r][0][c]) | std::isnan(sums_[r][1][c]);
      }
      if (__syncthreads_or(has_nan && !is_careful_) == 0) return;
    }
  }

  /// Adds kPiece terms to each sum.
  template <Along LeftWay, Along RightWay, typename ReadLeft, typename ReadRight>
  __device__ void add(const ReadLeft& read_left, const ReadRight& read_right) {
    Piece<T> left[Left::kPieces];
    Piece<T> right[Right::kPieces];
    Left::template fetch<LeftWay>(left, read_left);
    Right::template fetch<RightWay>(right, read_right);
    __syncthreads();
    Left::template place<LeftWay>(left, lefts());
    Right::template place<RightWay>(right, rights());
    __syncthreads();  // the slabs are in place
    if (!is_used_) return;
    if (is_careful_) {
#pragma unroll 1
      for (int k = 0; k < kPiece; ++k) add_term<true>(k);
    } else {
#pragma unroll
      for (int k = 0; k < kPiece; ++k) add_term<false>(k);
    }
  }

  /// Shows the moving slot's sums, eight rows at a time: `visit(rows, row_of)` gets (8, columns),
  /// and a function that gives each row's place in the tile.
  template <typename Visit>
  __device__ void show(const Visit& visit) const {
    T* const own = rights() + thread_index() / kWarp * Right::kStride +
                   first_row() / kPiece * 2 * kTileColumns<T> + first_column();
#pragma unroll
    for (int r = 0; r < kPiece; r += 2) {
      if (r > 0) __syncthreads();
#pragma unroll
      for (int i = 0; i < 4; ++i)
        store_pack(own + i * kTileColumns<T> / 2, sums_[r + i / 2][i % 2]);
      __syncthreads();
      visit(rights() + moving_slot() * Right::kStride,
            [r](int i) { return i / 2 * kPiece + r + i % 2; });
    }
  }

  /// `write(row, column, piece)` gets each piece of the moving slot's sums.
  template <typename Write>
  __device__ void emit(const Write& write) const {
    show([&](const T* rows, const auto& row_of) {
#pragma unroll 1
      for (int i = 0; i < Right::kPieces; ++i) {
        const int row = Right::depth_of(i);
        write(row_of(row), Right::side_of(),
              load_piece(rows + row * kTileColumns<T> + Right::side_of()));
      }
    });
  }

 private:
  static __device__ T* lefts() { return shared_memory<T>(); }
  static __device__ T* rights() { return lefts() + kSlots * Left::kStride; }

  // A thread has eight rows, and a pack of columns in each half of the tile.
  static __device__ int first_row() { return thread_index() % kWarp / kPiece * kPiece; }
  static __device__ int first_column() { return thread_index() % kPiece * kPack<T>; }

  template <bool Careful>
  __device__ void add_term(int k) {
    const int slot = thread_index() / kWarp;
    const Piece<T> left = load_piece(lefts() + slot * Left::kStride + k * kTileRows + first_row());
#pragma unroll
    for (int half = 0; half < 2; ++half) {
      const Pack<T> right = load_pack(rights() + slot * Right::kStride +
                                      (2 * k + half) * kTileColumns<T> / 2 + first_column());
#pragma unroll
      for (int r = 0; r < kPiece; ++r) {
#pragma unroll
        for (int c = 0; c < kPack<T>; ++c)
          sums_[r][half][c] = add_product<Careful>(sums_[r][half][c], left.values[r], right[c]);
      }
    }
  }

  Pack<T> sums_[kPiece][2];
  bool is_used_;
  bool is_careful_ = false;
};

}  // namespace lagssm::cuda
