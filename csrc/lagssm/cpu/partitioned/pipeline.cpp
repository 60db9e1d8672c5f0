#include "lagssm/cpu/partitioned/pipeline.h"

namespace lagssm::cpu {

template <typename T>
Pipeline<T>::Pipeline(const Problem& problem, const Partition& partition, const Signal<const T>& u,
                      Convolver<T>* convolver, Correlator<T>* correlator)
    : problem_(problem),
      partition_(partition),
      u_(problem, u),
      convolver_(convolver),
      correlator_(correlator),
      size_(partition.block),
      is_one_span_(partition.span * size_ >= problem.length),
      fourier_(size_),
      inputs_(size_, std::min(partition.lags + partition.span, ceil_div(problem.length, size_))),
      outputs_(size_, convolver && !is_one_span_ ? partition.span : 0),
      samples_((convolver ? partition.span : 1) * size_ * lanes_) {}

template <typename T>
void Pipeline<T>::run(const Bundle& rows) {
  std::vector<Span> spans = spans_of(problem_, rows, lanes_, partition_);
  spans.resize(spans.size() + 2);
  Span last;
  for (size_t i = 0; i + 1 < spans.size(); last = spans[i++]) {
    const Span& span = spans[i];
    next_inputs_ = u_.lookahead(span.bundle, span.time + size_);
    for (int64_t block = 0; block < std::max(last.blocks, span.blocks); ++block) {
      if (convolver_ && block < last.blocks) finish_block(last, block, span);
      if (block < span.blocks) start_block(span, block);
    }
    if (span.blocks > 0) link_blocks(span, spans[i + 1]);
  }
}

template <typename T>
void Pipeline<T>::start_block(const Span& span, int64_t block) {
  const int64_t time = span.time + block * size_;
  T* const own = samples_of(block);
  if (!convolver_) next_inputs_ = correlator_->weights().lookahead(span.bundle, time);
  if (correlator_ || block + 1 < span.blocks || span.kept > 0) {
    const Rows<const T> samples = u_.read(span.bundle, time, size_, own);
    fourier_.transform(samples, inputs_.at(span.history + block), next_inputs_,
                       convolver_ && samples.data != own ? own : nullptr);
  } else {
    u_.load(span.bundle, time, span.length_of(block, size_), own);
  }
  if (!convolver_) next_weights_ = u_.lookahead(span.bundle, time + size_);
  if (correlator_) correlator_->start_block(span, block, next_weights_);
}

template <typename T>
void Pipeline<T>::link_blocks(const Span& span, const Span& next) {
  if (correlator_) {
    next_weights_ =
        convolver_ ? correlator_->weights().lookahead(next.bundle, next.time) : idle_lookahead();
    correlator_->link_blocks(span, inputs_, !convolver_, next_weights_);
  }
  if (convolver_) convolver_->link_blocks(span, inputs_, outputs());
}

template <typename T>
void Pipeline<T>::finish_block(const Span& span, int64_t block, const Span& next) {
  // A long block's inner levels take most of the time, and fetch the next inputs all alone.
  const bool is_long = convolver_->has_inner_levels();
  if (is_long) next_inputs_ = u_.lookahead(next.bundle, next.time + block * size_);
  convolver_->finish_block(span, block, samples_of(block), outputs(), next_inputs_);
  if (is_long) next_inputs_ = idle_lookahead();
}

template class Pipeline<float>;
template class Pipeline<double>;

}  // namespace lagssm::cpu
