// Moves tiles in and out a piece at a time, between other work that fetches the next piece.
//
// When channels are contiguous, a tile's lines are far apart and share a few sets of the cache, so
// a whole tile that was fetched ahead would be gone again by the time it was moved.
#pragma once

#include "lagssm/cpu/support/tiling.h"

namespace lagssm::cpu {

template <typename T>
class TileMover {
 public:
  explicit TileMover(const Problem& problem) : problem_(problem) {}

  void load(const Tile& tile, const Signal<const T>& signal, T* buffer) {
    add(tile, {.buffer = buffer, .source = signal});
  }

  void store(const Tile& tile, T* buffer, const Signal<T>& signal) {
    add(tile, {.buffer = buffer, .target = signal});
  }

  /// Moves what was fetched, and gives the lines of the next pieces, up to done / total of all.
  Prefetch* advance(int64_t done, int64_t total) {
    move_fetched();
    queue_.clear();
    for (; fetched_ < ceil_div(std::ssize(pieces_) * done, total); ++fetched_) {
      queue_.add(problem_, pieces_[fetched_].tile, pieces_[fetched_].source);
      queue_.add(problem_, pieces_[fetched_].tile, pieces_[fetched_].target);
    }
    return queue_.start();
  }

  /// Moves all that is left.
  void finish() {
    fetched_ = std::ssize(pieces_);
    move_fetched();
    pieces_.clear();
    fetched_ = moved_ = 0;
  }

 private:
  static constexpr int64_t kPieceValues = 2048;

  struct Piece {
    T* buffer;
    Signal<const T> source{};
    Signal<T> target{};
    Tile tile{};
    int64_t stride = 0;
  };

  void add(const Tile& whole, const Piece& all) {
    if (all.source.data == nullptr && all.target.data == nullptr) return;
    const int64_t samples = round_up(kPieceValues / whole.channels, kPad);
    for (int64_t r = 0; r < whole.rows; ++r) {
      for (int64_t time = 0; time < whole.samples; time += samples) {
        const Tile tile{whole.channel,     whole.channels,
                        whole.row + r,     1,
                        whole.time + time, std::min(samples, whole.samples - time)};
        pieces_.push_back({all.buffer + r * whole.samples + time, all.source, all.target, tile,
                           whole.rows * whole.samples});
      }
    }
  }

  void move_fetched() {
    for (; moved_ < fetched_; ++moved_) {
      const Piece& piece = pieces_[moved_];
      if (piece.source.data)
        load_tile(problem_, piece.tile, piece.source, piece.buffer, piece.stride);
      if (piece.target.data)
        store_tile(problem_, piece.tile, piece.buffer, piece.target, piece.stride);
    }
  }

  const Problem& problem_;
  std::vector<Piece> pieces_;
  int64_t fetched_ = 0;
  int64_t moved_ = 0;
  PrefetchQueue queue_;
};

}  // namespace lagssm::cpu
