// Takes rows through a Convolver, a Correlator or both, which then share the spectra of u.
//
// One range's outputs and the next one's inputs take turns, so that their cache misses spread over
// all of the arithmetic, and each block of inputs takes the place of one that was just read.
#pragma once

#include "lagssm/cpu/partitioned/convolver.h"
#include "lagssm/cpu/partitioned/correlator.h"

namespace lagssm::cpu {

template <typename T>
class Pipeline {
 public:
  /// Either stage may be null.
  Pipeline(const Problem& problem, const Partition& partition, const Signal<const T>& u,
           Convolver<T>* convolver, Correlator<T>* correlator)
      : problem_(problem),
        partition_(partition),
        u_(problem, u),
        convolver_(convolver),
        correlator_(correlator),
        size_(partition.block),
        is_one_range_(partition.at_once * size_ >= problem.length),
        fourier_(size_),
        inputs_(size_,
                std::min(partition.lags + partition.at_once, ceil_div(problem.length, size_))),
        outputs_(size_, convolver && !is_one_range_ ? partition.at_once : 0),
        samples_((convolver ? partition.at_once : 1) * size_ * lanes_) {}

  void run(const Sequences& rows) {
    std::vector<BlockRange> ranges = ranges_of(problem_, rows, lanes_, partition_);
    ranges.resize(ranges.size() + 2);
    BlockRange last;
    for (size_t i = 0; i + 1 < ranges.size(); last = ranges[i++]) {
      const BlockRange& range = ranges[i];
      next_inputs_ = u_.lookahead(range.sequences, range.time + size_);
      for (int64_t block = 0; block < std::max(last.blocks, range.blocks); ++block) {
        if (convolver_ && block < last.blocks) finish_block(last, block, range);
        if (block < range.blocks) start_block(range, block);
      }
      if (range.blocks > 0) link_blocks(range, ranges[i + 1]);
    }
  }

 private:
  void start_block(const BlockRange& range, int64_t block) {
    const int64_t time = range.time + block * size_;
    T* const own = samples_of(block);
    if (!convolver_) next_inputs_ = correlator_->weights().lookahead(range.sequences, time);
    if (correlator_ || block + 1 < range.blocks || range.kept > 0) {
      const Rows<const T> samples = u_.read(range.sequences, time, size_, own);
      fourier_.transform(samples, inputs_.at(range.history + block), next_inputs_,
                         convolver_ && samples.data != own ? own : nullptr);
    } else {
      u_.load(range.sequences, time, range.length_of(block, size_), own);
    }
    if (!convolver_) next_weights_ = u_.lookahead(range.sequences, time + size_);
    if (correlator_) correlator_->start_block(range, block, next_weights_);
  }

  void link_blocks(const BlockRange& range, const BlockRange& next) {
    if (correlator_) {
      next_weights_ = convolver_ ? correlator_->weights().lookahead(next.sequences, next.time)
                                 : idle_lookahead();
      correlator_->link_blocks(range, inputs_, !convolver_, next_weights_);
    }
    if (convolver_) convolver_->link_blocks(range, inputs_, outputs());
  }

  void finish_block(const BlockRange& range, int64_t block, const BlockRange& next) {
    // A long block spends most of its time in its inner levels, so those prefetch the next inputs.
    const bool is_long = convolver_->has_inner_levels();
    if (is_long) next_inputs_ = u_.lookahead(next.sequences, next.time + block * size_);
    convolver_->finish_block(range, block, samples_of(block), outputs(), next_inputs_);
    if (is_long) next_inputs_ = idle_lookahead();
  }

  const Spectra<T>& outputs() const { return is_one_range_ ? inputs_ : outputs_; }
  T* samples_of(int64_t block) const {
    return samples_ + (convolver_ ? block : 0) * size_ * lanes_;
  }

  const Problem& problem_;
  const Partition& partition_;
  LaneView<const T> u_;
  Convolver<T>* convolver_;
  Correlator<T>* correlator_;
  int64_t lanes_ = primitives<T>().by_lane.lanes;
  int64_t size_;
  bool is_one_range_;  // then no input spectrum is needed twice, and outputs overwrite them
  BlockTransform<T> fourier_;
  Spectra<T> inputs_;
  Spectra<T> outputs_;
  Buffer<T> samples_;
  Lookahead next_inputs_ = idle_lookahead();
  Lookahead next_weights_ = idle_lookahead();
};

}  // namespace lagssm::cpu
