// Resets cut a call's rows into pieces that share nothing. Pieces that are alike become the rows of
// a problem of their own, in place, so every algorithm serves them and no value crosses a reset.
#pragma once

#include <algorithm>
#include <deque>
#include <memory>
#include <vector>

#include "lagssm/problem.h"

namespace lagssm::cpu {

struct Cuts {
  const bool* resets = nullptr;  ///< contiguous (batch, length), or absent
  bool backwards = false;        ///< each piece runs from its end to its start
  bool has_initial = false;
  bool has_final = false;
  bool only_final = false;  ///< pieces that do not give the last state are left out
};

struct Piece {
  int64_t row;
  int64_t first;  ///< the time of the sample that it reads first
  int64_t length;
};

class PieceBatch {
 public:
  PieceBatch(const Problem& whole, const std::vector<Piece>& pieces, bool backwards,
             bool takes_state, bool gives_state)
      : whole_(whole),
        direction_(backwards ? -1 : 1),
        takes_state_(takes_state),
        gives_state_(gives_state) {
    for (const Piece& piece : pieces) {
      rows_.push_back(piece.row);
      firsts_.push_back(piece.first);
      lengths_.push_back(piece.length);
      origins_.push_back(whole.sample(piece.row, piece.first));
    }
  }

  bool takes_state() const { return takes_state_; }
  bool gives_state() const { return gives_state_; }

  /// The call's row that each piece is of.
  const std::vector<int64_t>& rows() const { return rows_; }

  /// This and `view` are valid while the batch stays where it is.
  Problem problem() const {
    const auto [shortest, longest] = std::ranges::minmax(lengths_);
    Problem own = whole_;
    own.batch = std::ssize(rows_);
    own.length = longest;
    own.lengths = shortest < own.length ? lengths_.data() : nullptr;
    own.origins = origins_.data();
    own.direction = direction_;
    return own;
  }

  /// A signal of the whole call, with the pieces as its rows.
  template <typename T>
  Signal<T> view(const Signal<T>& whole) {
    if (whole.data == nullptr) return {};
    return {whole.data, 0, direction_ * whole.time_stride, whole.channel_stride,
            offsets(whole.batch_stride, whole.time_stride)};
  }

 private:
  const int64_t* offsets(int64_t batch_stride, int64_t time_stride) {
    std::vector<int64_t>& own = offsets_.emplace_back(rows_.size());
    for (size_t i = 0; i < own.size(); ++i)
      own[i] = rows_[i] * batch_stride + firsts_[i] * time_stride;
    return own.data();
  }

  Problem whole_;
  int64_t direction_;
  bool takes_state_;
  bool gives_state_;
  std::vector<int64_t> rows_;
  std::vector<int64_t> firsts_;
  std::vector<int64_t> lengths_;
  std::vector<int64_t> origins_;
  std::deque<std::vector<int64_t>> offsets_;  // of each view
};

std::vector<PieceBatch> cut_into_pieces(const Problem& whole, const Cuts& cuts);

/// A row that runs backwards meets each piece at its last sample, so its resets move there.
std::unique_ptr<bool[]> resets_for_reversed(const Problem& whole, const bool* resets);

}  // namespace lagssm::cpu
