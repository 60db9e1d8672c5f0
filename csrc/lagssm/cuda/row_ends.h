#pragma once

#include <ATen/Functions.h>
#include <ATen/TensorOperators.h>

#include "lagssm/cuda/chunk_tables.h"

namespace lagssm::cuda {

/// A row ends some samples into its last chunk. Its final state is A^samples times that chunk's
/// start, one power per binary digit, plus those samples through the last rows of W.
class RowEnds {
 public:
  RowEnds(const Workspace& work, const ChunkTables& tables, const at::Tensor& lengths)
      : work_(work), tables_(tables) {
    const Problem& problem = work.slots.problem;
    const auto integers = work.options.dtype(at::kLong);
    const at::Tensor ends =
        (lengths.defined() ? lengths : at::full({problem.batch}, problem.length, integers))
            .view({1, -1, 1});
    chunk_ = ends.div(kChunk, "floor").unsqueeze(3);
    samples_ = ends.remainder(kChunk);
    positions_ = at::arange(kChunk, integers);
    for (int level = 0; level < kChunkLevels; ++level) {
      if (lengths.defined() || (problem.length >> level & 1) == 1) levels_.push_back(level);
    }
  }

  /// (slots, batch, N)
  at::Tensor final_states(const at::Tensor& starts, const at::Tensor& inputs) const {
    return chain(starts).back() + work_.times(last_samples(inputs), tables_.inputs);
  }

  /// Adds the final states' share to the gradient of each chunk's start, and of the tables.
  /// `starts` is read only for A's gradient, and `inputs` for that of W.
  void add_to_starts(at::Tensor gradient, const at::Tensor& starts, const at::Tensor& inputs,
                     const at::Tensor& grad_starts, ChunkTableGradients& learned) const {
    if (learned.inputs.defined()) learned.inputs += work_.outer(last_samples(inputs), gradient);
    const auto states = learned.powers.empty() ? std::vector<at::Tensor>() : chain(starts);
    for (size_t i = levels_.size(); i-- > 0;) {
      const int level = levels_[i];
      if (!states.empty())
        learned.add_power(work_, level, at::where(digit(level), gradient, 0), states[i]);
      gradient = at::where(digit(level), work_.times(gradient, tables_.powers[level]), gradient);
    }
    add_to_last_chunk(grad_starts, gradient);
  }

  void add_to_inputs(const at::Tensor& gradient, const at::Tensor& grad_inputs) const {
    const at::Tensor padded =
        at::constant_pad_nd(work_.times(gradient, tables_.inputs.mT()), {0, kChunk});
    add_to_last_chunk(grad_inputs, window(padded, kChunk - samples_));
  }

 private:
  at::Tensor digit(int level) const { return samples_.bitwise_and(1 << level) != 0; }

  at::Tensor index_into(const at::Tensor& chunks) const {
    return chunk_.expand({chunks.size(0), -1, 1, chunks.size(3)});
  }

  at::Tensor last_chunk(const at::Tensor& chunks) const {
    return chunks.gather(2, index_into(chunks)).squeeze(2);
  }

  void add_to_last_chunk(const at::Tensor& chunks, const at::Tensor& values) const {
    chunks.scatter_(2, index_into(chunks),
                    (last_chunk(chunks) + values).to(chunks.dtype()).unsqueeze(2));
  }

  at::Tensor window(const at::Tensor& padded, const at::Tensor& offsets) const {
    return padded.gather(2, (positions_ + offsets).expand({padded.size(0), -1, -1}));
  }

  // The last chunk's samples, moved to its end, in float64.
  at::Tensor last_samples(const at::Tensor& inputs) const {
    return window(at::constant_pad_nd(last_chunk(inputs), {kChunk, 0}), samples_).to(at::kDouble);
  }

  // The last chunk's start in float64, and that after each power.
  std::vector<at::Tensor> chain(const at::Tensor& starts) const {
    std::vector<at::Tensor> states{last_chunk(starts).to(at::kDouble)};
    for (const int level : levels_) {
      states.push_back(at::where(
          digit(level), work_.times(states.back(), tables_.powers[level].mT()), states.back()));
    }
    return states;
  }

  const Workspace& work_;
  const ChunkTables& tables_;
  at::Tensor chunk_;
  at::Tensor samples_;
  at::Tensor positions_;
  std::vector<int> levels_;
};

}  // namespace lagssm::cuda
