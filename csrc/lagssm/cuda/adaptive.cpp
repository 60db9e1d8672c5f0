// The launches for LegS with few states and a step for each sample and channel.
#include "lagssm/cuda/few_pass.h"
#include "lagssm/cuda/sequence.h"
#include "lagssm/ops/time/steps.h"

namespace lagssm::cuda {
namespace {

template <typename T, int Width>
class AdaptivePass : ChunkedPass<T, Width, AdaptiveCall<T, Width>> {
  using Base = ChunkedPass<T, Width, AdaptiveCall<T, Width>>;
  using Base::call_, Base::carried, Base::chunks, Base::kType, Base::order_, Base::stream_,
      Base::view_;

 public:
  AdaptivePass(Stream stream, const ops::Call& call)
      : Base(stream, call, AdaptiveCall<T, Width>::kLongestChunk), steps_(call, kType) {
    static const BernsteinBasis<Width> kBasis(Width);
    view_.basis = kBasis;
    view_.steps = samples_of(steps_.values, order_);
    if (call.log_dt.defined())
      view_.log_dt =
          numbers_of(this->held_.emplace_back(ops::at_least_single(call.log_dt).contiguous()));
  }

  void forward(const ops::Results& results) {
    view_.state = carried(call_.state, results.state);
    find_starts();
    if (results.y.defined())
      launch(stream_, AdaptiveOutputs<T, Width>{view_, samples_of(results.y, order_)});
  }

  void backward(const ops::Results& grads, const ops::Floats& results) {
    view_.grad_y = samples_of(grads.y, order_);
    view_.state = carried(call_.state, {});
    write_as(results.state, kType, [&](const at::Tensor& grad_initial) {
      view_.gradient = carried(grads.state, grad_initial);
      find_starts();
    });
    const at::Tensor grad_steps = steps_.new_gradient(results.decays);
    T* const terms = this->template scratch<T>(view_.kOfA * chunks());
    launch(stream_, AdaptiveGradients<T, Width>{view_, samples_of(results.u, order_),
                                                samples_of(grad_steps, order_), terms});
    steps_.pass_back(grad_steps, results.decays);
    ops::Floats sums{.C = results.C, .D = results.D};
    if (results.log_dt.defined())
      sums.B = at::empty({results.log_dt.size(0), view_.chunking.problem.size},
                         call_.u.options().dtype(at::kDouble));
    this->sum(terms, sums);
    if (sums.B.defined()) results.log_dt.copy_(sums.B.select(1, 0));
  }

 private:
  void find_starts() {
    if (view_.state.values == nullptr && view_.gradient.values == nullptr) return;
    view_.elapsed = this->template scratch<double>(chunks());
    launch(stream_, AdaptivePush<T, Width>{view_});
    launch(stream_, AdaptiveCarry<T, Width>{view_});
  }

  ops::ChannelSteps steps_;
};

}  // namespace

void adaptive_forward(Stream stream, const ops::Call& call, const ops::Results& results) {
  with_pass<AdaptivePass>(stream, call, [&](auto&& pass) { pass.forward(results); });
}

void adaptive_backward(Stream stream, const ops::Call& call, const ops::Results& grads,
                       const ops::Floats& results) {
  with_pass<AdaptivePass>(stream, call, [&](auto&& pass) { pass.backward(grads, results); });
}

}  // namespace lagssm::cuda
