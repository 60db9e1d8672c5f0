#include "lagssm/cpu/support/pieces.h"

#include <algorithm>
#include <array>

#include "lagssm/cpu/partitioned/partition.h"

namespace lagssm::cpu {
namespace {

// The plan suits its blocks to a batch's longest piece, so much shorter ones get another batch,
// unless they are too few to repay its tables.
constexpr int64_t kMostSpread = 8;
constexpr int64_t kMostStrays = 4;

void add_by_length(const Problem& whole, std::vector<Piece> pieces, bool backwards,
                   std::vector<PieceBatch>& batches) {
  std::ranges::stable_sort(pieces, std::greater{}, &Piece::length);
  for (auto begin = pieces.begin(); begin != pieces.end();) {
    const int64_t shortest =
        begin->length > kShortRow ? std::max(begin->length / kMostSpread, kShortRow + 1) : 0;
    auto end = std::find_if(begin, pieces.end(),
                            [&](const Piece& piece) { return piece.length < shortest; });
    if (pieces.end() - end <= kMostStrays) end = pieces.end();
    batches.emplace_back(whole, std::vector<Piece>(begin, end), backwards, false, false);
    begin = end;
  }
}

}  // namespace

std::vector<PieceBatch> cut_into_pieces(const Problem& whole, const Cuts& cuts) {
  // Kinds stay apart: one batch for all, with spare states, took up to twice as long.
  constexpr size_t kTakes = 1;
  constexpr size_t kGives = 2;
  std::array<std::vector<Piece>, 4> by_kind;
  for (int64_t row = 0; row < whole.batch; ++row) {
    const int64_t length = whole.length_of(row);
    const bool* const resets = cuts.resets ? cuts.resets + whole.sample(row, 0) : nullptr;
    for (int64_t begin = 0, end = 0; begin < length; begin = end) {
      end = resets ? std::find(resets + begin + 1, resets + length, true) - resets : length;
      const bool takes = cuts.has_initial && begin == 0 && !(resets && resets[0]);
      const bool gives = cuts.has_final && (cuts.backwards ? begin == 0 : end == length);
      if (cuts.only_final && !gives) continue;
      by_kind.at((takes ? kTakes : 0) + (gives ? kGives : 0))
          .push_back({row, cuts.backwards ? end - 1 : begin, end - begin});
    }
  }
  std::vector<PieceBatch> batches;
  add_by_length(whole, std::move(by_kind[0]), cuts.backwards, batches);
  for (size_t kind = 1; kind < by_kind.size(); ++kind) {
    std::vector<Piece>& pieces = by_kind.at(kind);
    if (pieces.empty()) continue;
    std::ranges::stable_sort(pieces, std::greater{}, &Piece::length);
    batches.emplace_back(whole, pieces, cuts.backwards, (kind & kTakes) != 0, (kind & kGives) != 0);
  }
  return batches;
}

std::unique_ptr<bool[]> resets_for_reversed(const Problem& whole, const bool* resets) {
  auto moved = std::make_unique<bool[]>(whole.batch * whole.length);
  for (int64_t row = 0; row < whole.batch; ++row) {
    const int64_t first = whole.sample(row, 0);
    if (whole.length_of(row) > 1)
      std::copy_n(resets + first + 1, whole.length_of(row) - 1, &moved[first]);
  }
  return moved;
}

}  // namespace lagssm::cpu
