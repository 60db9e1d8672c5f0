// Takes rows through a Convolver, a Correlator or both, which then share the spectra of u.
//
// One span's outputs and the next one's inputs take turns, so that their cache misses spread over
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
           Convolver<T>* convolver, Correlator<T>* correlator);

  void run(const Bundle& rows);

 private:
  void start_block(const Span& span, int64_t block);
  void link_blocks(const Span& span, const Span& next);
  void finish_block(const Span& span, int64_t block, const Span& next);

  const Spectra<T>& outputs() const { return is_one_span_ ? inputs_ : outputs_; }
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
  bool is_one_span_;  // so no spectrum is needed again, and outputs can take their place
  BlockTransform<T> fourier_;
  Spectra<T> inputs_;
  Spectra<T> outputs_;
  Buffer<T> samples_;
  Lookahead next_inputs_ = idle_lookahead();
  Lookahead next_weights_ = idle_lookahead();
};

}  // namespace lagssm::cpu
