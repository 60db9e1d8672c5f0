// Carries states from chunk to chunk: S' = U W + S P.
#pragma once

#include <utility>

#include "lagssm/cpu/support/tiling.h"
#include "lagssm/cpu/tables/tables.h"

namespace lagssm::cpu {

/// The state after every chunk. `inputs` is [sequence][chunk][sample], and `ends` is
/// [sequence][chunk][width]. `start` holds the sequences' incoming states, or is null for zeros,
/// as `inputs` may be. Unless it `needs_last`, the state after the last chunk is left unfinished.
template <typename T>
void scan_ends(const Tables<T>& tables, int64_t sequences, int64_t chunks, const T* inputs,
               const T* start, T* ends, Prefetch* prefetch, bool needs_last = true) {
  const int64_t width = tables.width;
  const int64_t needed = needs_last ? chunks : chunks - 1;
  if (needed == 0) return;
  if (inputs == nullptr) {
    std::fill_n(ends, sequences * chunks * width, T(0));
  } else {
    primitives<T>().multiply({.rows = sequences * chunks,
                              .depth = tables.chunk,
                              .columns = width,
                              .left = {inputs, tables.chunk},
                              .right = {tables.inputs.data(), width},
                              .out = {ends, width},
                              .prefetch = tables.chunk > 1 ? prefetch : nullptr});
  }
  const int64_t stride = chunks * width;
  if (start != nullptr)
    tables.advance(tables.top(), sequences, {start, width}, {ends, stride}, true, prefetch);
  for (int64_t c = 1; c < needed; ++c) {
    tables.advance(tables.top(), sequences, {ends + (c - 1) * width, stride},
                   {ends + c * width, stride}, true, prefetch);
  }
}

/// The state before every chunk, and in `carry` the one after the last. `starts` needs room for one
/// more state. `at_rest` promises that `carry` comes in as zeros.
template <typename T>
void scan_starts(const Tables<T>& tables, int64_t sequences, int64_t chunks, const T* inputs,
                 bool at_rest, T* carry, T* starts, Prefetch* prefetch, bool needs_carry = true) {
  const int64_t width = tables.width;
  const int64_t stride = chunks * width;
  scan_ends<T>(tables, sequences, chunks, inputs, at_rest ? nullptr : carry, starts + width,
               prefetch, needs_carry);
  // Each sequence's last end lies in the place of the next one's first start.
  const auto copy = [&](const T* from, T* to) { std::copy_n(from, width, to); };
  for (int64_t s = 0; s < sequences; ++s) {
    copy(carry + s * width, starts + s * stride);
    if (needs_carry) copy(starts + (s + 1) * stride, carry + s * width);
  }
}

/// The states after a partial chunk of `samples`. `tail` may be null, and so may `inputs`, for
/// zeros. `scratch` has room for two sets of rows; the result is in one of them.
template <typename T>
const T* scan_partial(const Tables<T>& tables, const Power<T>* tail, int64_t rows, int64_t samples,
                      Rows<const T> inputs, Rows<const T> states, bool at_rest, T* scratch) {
  const int64_t width = tables.width;
  T* result = scratch;
  T* spare = scratch + rows * width;
  const auto advance = [&](const Power<T>& power) {
    std::swap(result, spare);
    tables.advance(power, rows, states, {result, width});
    states = {result, width};
  };
  int64_t left = at_rest ? 0 : samples;
  if (tail != nullptr && left > 0) {
    advance(*tail);
    left -= tail_exponent(samples, tables.chunk);
  }
  for (int level = 0; (left >> level) != 0; ++level) {
    if ((left >> level & 1) != 0) advance(tables.powers[level]);
  }
  if (inputs.data == nullptr) return result;
  primitives<T>().multiply({.rows = rows,
                            .depth = samples,
                            .columns = width,
                            .left = inputs,
                            .right = {tables.last_inputs(samples), width},
                            .out = {result, width},
                            .accumulate = !at_rest});
  return result;
}

/// A register tile's height, and as many rows as repay reading a P from beyond the cache.
inline constexpr int64_t kScanRows = 6;
inline constexpr int64_t kLargeScanRows = 48;

/// Tiles for the chunked kernels: enough sequences to fill a register tile in the scan, and enough
/// chunks per channel to repay bringing its tables into the first-level cache. `scan_rows`
/// is the fewest rows that go through P together.
template <typename T>
Tiling chunk_tiling(const Problem& problem, const Tables<T>& tables, bool inner_channels,
                    int64_t usual_chunks, double cost_per_sample, int64_t scan_rows = kScanRows) {
  // Processors that stop at AVX2 mostly have half the second-level cache, or less.
  const int64_t shrink = inner_channels && primitives<float>().by_lane.lanes == 8 ? 2 : 1;
  const int64_t chunks = std::max<int64_t>(
      {24, std::min(scan_rows, problem.batch),
       usual_chunks / shrink * 64 / std::max<int64_t>({64, tables.chunk, tables.width})});
  const int64_t rows =
      std::min(problem.batch, std::max(scan_rows, chunks / ceil_div(problem.length, tables.chunk)));
  const int64_t channels = inner_channels ? kPad / shrink : (rows < 4 ? 8 / rows : 1);
  return {problem, channels, rows, chunks / rows * tables.chunk, tables.chunk, cost_per_sample};
}

/// How many channels of one timescale to scan together.
inline int64_t channels_per_scan(const Tiling& tiling) {
  return tiling.rows < 4 ? 8 / tiling.rows : 1;
}

}  // namespace lagssm::cpu
