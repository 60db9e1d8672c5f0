#pragma once

#include <algorithm>
#include <limits>

#include "lagssm/cuda/kept_tables.h"
#include "lagssm/cuda/tensors.h"
#include "lagssm/ops/checks.h"

namespace lagssm::cuda {

using ops::data_of;

inline constexpr int kSegmentLevels = 5;
inline constexpr unsigned kSegment = 1 << kSegmentLevels;

// Too few sequences leave the device idle, unless they are carried a segment at a time.
inline bool has_segments(const Chunking& chunking) {
  return chunking.chunks > 2 * kSegment &&
         chunking.problem.batch * chunking.problem.channels < 1024;
}

inline Chunking chunking_of(const ops::Call& call) {
  const Problem problem = ops::problem_of(call);
  const int64_t chunks = ceil_div(problem.length, kChunk);
  LAGSSM_CHECK(problem.batch * chunks <= std::numeric_limits<int32_t>::max(),
               "on CUDA, u must have under 2^31 chunks of ", kChunk,
               " samples in a channel, got shape ", call.u.sizes());
  return {problem, static_cast<int>(round_up(problem.size, kPiece)), static_cast<unsigned>(chunks)};
}

/// As in BuildReadout, or their gradients as UnbuildReadout leaves them.
struct Readout {
  at::Tensor rows{};
  at::Tensor taps{};
};

/// One call's tables, and the kernels as functions of tensors. Arrays of states are as in views.h.
/// Any tensor that a kernel can do without may be undefined.
template <typename T>
class Workspace {
 public:
  static constexpr at::ScalarType kType = c10::CppTypeToScalarType<T>::value;

  /// `call.lengths` must be contiguous int64, and outlive this.
  Workspace(Stream stream, const ops::Call& call)
      : stream(stream),
        chunking(chunking_of(call)),
        tables(stream, call.A, call.B,
               kChunkLevels + 1 + (has_segments(chunking) ? kSegmentLevels : 0)),
        tails_{chunking.problem, chunking.width, 1},
        options_(call.u.options().dtype(kType)) {}

  at::Tensor new_states(int64_t items) const {
    return at::empty({items, chunking.problem.channels, chunking.width}, options_);
  }

  Readout readout(const at::Tensor& C, const at::Tensor& D) const {
    const int64_t channels = chunking.problem.channels;
    Readout built{at::empty({channels, kChunk + 1, chunking.width}, options_),
                  at::empty({channels, kChunk}, options_)};
    launch(stream, BuildReadout<T>{chunking.problem, tables.view(),
                                   data_of<const T>(ops::as_contiguous(C, kType)),
                                   data_of<const T>(ops::as_contiguous(D, kType)),
                                   data_of<T>(built.rows), data_of<T>(built.taps)});
    return built;
  }

  /// A^j B, and C A^(j + 1). The transposed system has one in the place of the other.
  RowTable<T> responses() const {
    return {tables.view().responses, int64_t{kChunk} * chunking.width, true};
  }

  RowTable<T> rows_of(const Readout& readout) const {
    return {data_of<const T>(readout.rows) + chunking.width, readout.rows.stride(0), false};
  }

  at::Tensor push(const Samples& inputs, const RowTable<T>& table) const {
    at::Tensor states = new_states(chunking_for(inputs).items());
    launch(stream, Push<T>{chunking_for(inputs), inputs, table, data_of<T>(states)});
    return states;
  }

  /// Replaces each chunk's push by the state before it, or reversed by the gradient after it.
  void carry(const at::Tensor& states, bool is_reversed, const at::Tensor& start,
             const at::Tensor& end) const {
    const at::Tensor first = ops::as_contiguous(start, kType);
    Carry<T> args{chunking,
                  tables.view(),
                  kChunkLevels,
                  chunking.chunks,
                  is_reversed,
                  data_of<T>(states),
                  vectors_of<const T>(first),
                  true,
                  vectors_of<T>(end)};
    if (!has_segments(chunking)) return launch(stream, args);

    const auto count = static_cast<unsigned>(ceil_div(chunking.chunks, kSegment));
    const at::Tensor segments = new_states(chunking.problem.batch * count);
    launch(stream, Carry<T>{chunking,
                            tables.view(),
                            kChunkLevels,
                            kSegment,
                            is_reversed,
                            args.values,
                            {},
                            false,
                            vectors_of<T>(segments)});
    launch(stream, Carry<T>{{chunking.problem, chunking.width, count},
                            tables.view(),
                            kChunkLevels + kSegmentLevels,
                            count,
                            is_reversed,
                            data_of<T>(segments),
                            args.starts,
                            true,
                            {}});
    args.segment = kSegment;
    args.starts = vectors_of<const T>(segments);
    launch(stream, args);
  }

  void output(const at::Tensor& states, const RowTable<T>& table, const Samples& inputs,
              const at::Tensor& taps, const Samples& outputs) const {
    launch(stream, Output<T>{chunking_for(outputs), data_of<const T>(states), table, inputs,
                             data_of<const T>(taps), outputs});
  }

  /// In parts, as LearnRows gives them.
  at::Tensor learn_rows(const Samples& weights, const at::Tensor& states) const {
    const Chunking& own = chunking_for(weights);
    const int64_t parts = parts_for(own, 4 * ceil_div(own.width, 64));
    at::Tensor sums = at::empty({parts, own.problem.channels, kChunk, own.width}, options_);
    launch(stream, LearnRows<T>{own, weights, data_of<const T>(states), parts, data_of<T>(sums)});
    return sums;
  }

  /// The gradients of the sum of weights times outputs. Fills those of C and D that `results` has.
  Readout learn_readout(const Samples& inputs, const at::Tensor& starts, const Samples& weights,
                        const ops::Floats& results) const {
    const at::Tensor rows = starts.defined() ? learn_rows(weights, starts) : starts;
    const int64_t parts = parts_for(chunking, LearnTaps<T>::kTiles);
    const at::Tensor taps =
        at::empty({parts * LearnTaps<T>::kTiles, chunking.problem.channels, kChunk}, options_);
    launch(stream, LearnTaps<T>{chunking, inputs, weights, parts, data_of<T>(taps)});
    write_as(results.C, kType, [&](const at::Tensor& grad_C) {
      write_as(results.D, kType, [&](const at::Tensor& grad_D) {
        launch(stream,
               UnbuildReadout<T>{chunking.problem, tables.view(), rows.defined() ? rows.size(0) : 0,
                                 taps.size(0), data_of<T>(rows), data_of<T>(taps),
                                 data_of<T>(grad_C), data_of<T>(grad_D)});
      });
    });
    return {rows.defined() ? rows[0] : rows, taps[0]};
  }

  Stream stream;
  Chunking chunking;
  KeptTables<T> tables;

 private:
  const Chunking& chunking_for(const Samples& samples) const {
    return samples.order == Order::tail || samples.order == Order::flipped_tail ? tails_ : chunking;
  }

  // Enough to fill a device and to keep sums short, but each with a few slabs of items.
  int64_t parts_for(const Chunking& own, int64_t tiles) const {
    constexpr int64_t kEnoughWarps = 1024;
    const int64_t wanted =
        std::max(ceil_div(kEnoughWarps, own.problem.channels * tiles), ceil_div(own.items(), 1024));
    return std::min(wanted, ceil_div(own.items(), 32));
  }

  Chunking tails_;  // one chunk a row
  at::TensorOptions options_;
};

}  // namespace lagssm::cuda
