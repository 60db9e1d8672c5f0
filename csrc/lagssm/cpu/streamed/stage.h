// What a stream keeps of one layer or block. It never changes, so copies of a stream share it.
#pragma once

#include <optional>

#include "lagssm/cpu/tables/tables.h"

namespace lagssm::cpu {

/// Contiguous arrays, in the shapes of the modules' own. A layer alone has no `mix_weight`.
template <typename T>
struct StageWeights {
  Problem sizes;  ///< channels, size and groups
  const double* A;
  const double* B;
  const T* C;
  const T* D;
  const T* norm_weight;
  const T* norm_bias;
  double epsilon;
  const T* mix_weight;
  const T* mix_bias;
};

/// The tables of tables/tables.h, with T and O as states.h needs them.
template <typename T>
struct LayerTables {
  /// `tables` are `stream_tables` of the same A and B.
  LayerTables(const StageWeights<T>& weights, TableSet<T> tables);

  const Tables<T>& of(int64_t channel) const { return *by_group[sizes.group_of(channel)]; }

  const T* taps_of(int64_t vector) const { return taps + vector * 2 * chunk * lanes; }

  /// False if a weight is not finite, or if A grows so fast that two chunks overflow.
  bool is_finite() const;

  Problem sizes;
  TableSet<T> by_group;
  int64_t lanes;
  int64_t vectors;  ///< vectors of channels
  int64_t width;
  int64_t chunk;
  std::vector<T> C;
  Buffer<T> readouts;  ///< C A^(Q + j + 1): (channels, size, chunk)
  Buffer<T> taps;      ///< (vectors, 2 chunk, lanes)
};

template <typename T>
TableSet<T> stream_tables(const StageWeights<T>& weights);

/// What a block does before its layer and after, on rows of `width` numbers.
template <typename T>
class BlockEnds {
 public:
  explicit BlockEnds(const StageWeights<T>& weights);

  void normalize(int64_t rows, const T* x, T* out) const;

  /// x += glu(mix(gelu(y))). It overwrites y, and `mixed`, whose rows are twice as wide.
  void add_mixed(int64_t rows, T* y, T* mixed, T* x) const;

 private:
  int64_t channels_;
  int64_t width_;
  T epsilon_;
  Buffer<T> norm_weight_;
  Buffer<T> norm_bias_;
  Buffer<T> mix_weight_;  // transposed
  Buffer<T> mix_bias_;
};

template <typename T>
struct Stage {
  Stage(const StageWeights<T>& weights, TableSet<T> tables) : layer(weights, std::move(tables)) {
    if (weights.mix_weight) ends.emplace(weights);
  }

  LayerTables<T> layer;
  std::optional<BlockEnds<T>> ends;
};

}  // namespace lagssm::cpu
