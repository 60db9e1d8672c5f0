// The responses A^j B of one timescale, in the few numbers that the last state needs.
//
// Old responses change slowly with the lag j, so over a block of lags a few polynomials fit them.
// The input's products with those polynomials are the same for every timescale, and then one small
// product gives the block's share of the state.
#pragma once

#include <array>

#include "lagssm/cpu/tables/doubling.h"

namespace lagssm::cpu {

/// Where the blocks of lags start and end. Older lags take the last block again and again, and a
/// power of A then ages the result.
inline constexpr std::array<int64_t, 6> kLagEdges{0, 64, 128, 256, 512, 1024};
inline constexpr int kLagBlocks = kLagEdges.size() - 1;

constexpr int64_t lags_of_block(int block) { return kLagEdges.at(block + 1) - kLagEdges.at(block); }

/// Orthonormal polynomials on the lags of each block, a row for each degree.
template <typename T>
struct LagPolynomials {
  /// As many as can be of use with N states.
  explicit LagPolynomials(int64_t size);

  std::array<Buffer<double>, kLagBlocks> exact;
  std::array<Buffer<T>, kLagBlocks> values;
};

template <typename T>
struct CompressedResponses {
  CompressedResponses(const double* A, const double* B, int64_t size,
                      const LagPolynomials<T>& polynomials);

  struct Block {
    /// Where polynomials do not pay, `rows` has the response at each lag. Otherwise it has the
    /// coefficients of each degree that counts.
    bool is_dense;
    int64_t count;
    Buffer<T> rows;  ///< (count, width)
  };

  int64_t bytes() const;

  int64_t width;
  bool triangular;
  std::array<Block, kLagBlocks> blocks;
  Power<T> ageing;  ///< A to the length of the last block
};

}  // namespace lagssm::cpu
