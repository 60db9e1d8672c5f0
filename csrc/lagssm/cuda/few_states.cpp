// The launches for few states. launch_few.h describes the algorithm.
#include <bit>

#include "lagssm/cuda/few_pass.h"
#include "lagssm/cuda/sequence.h"

namespace lagssm::cuda {
namespace {

Timing timing_of(const ops::Floats& floats) {
  return {numbers_of(floats.log_dt), numbers_of(floats.carrier), numbers_of(floats.carrier_shift)};
}

constexpr std::array kTimings{&ops::Floats::log_dt, &ops::Floats::carrier,
                              &ops::Floats::carrier_shift};

// A step's A and B in float64: the call's own, or those of its learned timescales and carriers.
class StepMatrices {
 public:
  StepMatrices(Stream stream, const ops::Call& call)
      : A(ops::as_contiguous(call.A, at::kDouble)),
        B(ops::as_contiguous(call.B, at::kDouble)),
        stream_(stream) {
    if (call.dynamics != ops::Dynamics::timescales) return;
    for (const auto member : kTimings) {
      if ((call.*member).defined())
        learned_.*member = ops::at_least_single(call.*member).contiguous();
    }
    const int64_t groups = call.log_dt.size(0);
    const int64_t size = call.state_size().expect_int();
    learned_.A = std::exchange(A, A.new_empty({groups, size, size}));
    learned_.B = std::exchange(B, B.new_empty({groups, size}));
    arguments_ = {groups,
                  static_cast<int>(learned_.B.size(0)),
                  hold_order(call.hold),
                  data_of<const double>(learned_.A),
                  data_of<const double>(learned_.B),
                  timing_of(learned_),
                  data_of<double>(A),
                  data_of<double>(B)};
    launch(stream, arguments_);
  }

  /// From the gradients of A and B to whichever `results` has of what they are made from.
  void pass_back(const at::Tensor& grad_A, const at::Tensor& grad_B, const ops::Floats& results) {
    ops::Floats own;
    for (const auto member : kTimings) own.*member = ops::at_least_single(results.*member);
    arguments_.grad_A = data_of<const double>(grad_A);
    arguments_.grad_B = data_of<const double>(grad_B);
    arguments_.grads = timing_of(own);
    launch(stream_, arguments_);
    for (const auto member : kTimings) {
      if (!(own.*member).is_same(results.*member)) (results.*member).copy_(own.*member);
    }
  }

  at::Tensor A;
  at::Tensor B;

 private:
  Stream stream_;
  ops::Floats learned_;
  Discretize arguments_{};
};

template <typename T, int Width>
class FewPass : ChunkedPass<T, Width, FewCall<T, Width>> {
  using Base = ChunkedPass<T, Width, FewCall<T, Width>>;
  using Base::call_, Base::carried, Base::chunks, Base::kType, Base::order_, Base::stream_,
      Base::sum, Base::view_;

 public:
  FewPass(Stream stream, const ops::Call& call)
      : Base(stream, call, kChunk), matrices_(stream, call) {
    const Problem& problem = view_.chunking.problem;
    view_.A = data_of<const double>(matrices_.A);
    view_.B = data_of<const double>(matrices_.B);
    view_.levels = static_cast<int>(std::bit_width<uint64_t>(
        std::min(problem.length, ceil_div(view_.chunking.chunks, view_.runs) * view_.chunk)));
    view_.powers = this->template scratch<double>(problem.groups * view_.levels * Width * Width);
  }

  void forward(const ops::Results& results) {
    view_.state = carried(call_.state, results.state);
    find_starts();
    if (results.y.defined() || results.states.defined())
      launch(stream_, FewOutputs<T, Width>{view_, samples_of(results.y, order_),
                                           data_of<T>(results.states)});
  }

  void backward(const ops::Results& grads, const ops::Floats& results) {
    const bool learns_timing =
        std::ranges::any_of(kTimings, [&](auto member) { return (results.*member).defined(); });
    const bool learns_matrices = learns_timing || results.A.defined() || results.B.defined();
    const bool learns = learns_matrices || results.C.defined() || results.D.defined();
    view_.grad_y = samples_of(grads.y, order_);
    view_.grad_states = this->template input<T>(grads.states);
    if (learns) view_.state = carried(call_.state, {});
    write_as(results.state, kType, [&](const at::Tensor& grad_initial) {
      if (learns_matrices || results.u.defined() || grad_initial.defined())
        view_.gradient = carried(grads.state, grad_initial);
      find_starts();
    });
    if (!learns && !results.u.defined()) return;
    const int64_t count = learns_matrices ? view_.kTerms : view_.kOfB;
    T* const terms = learns ? this->template scratch<T>(count * chunks()) : nullptr;
    launch(stream_,
           FewGradients<T, Width>{view_, samples_of(results.u, order_), learns_matrices, terms});
    if (!learns_timing) return learns ? sum(terms, results) : void();
    ops::Floats of_step = results;
    of_step.A = matrices_.A.new_empty(matrices_.A.sizes());
    of_step.B = matrices_.B.new_empty(matrices_.B.sizes());
    sum(terms, of_step);
    matrices_.pass_back(of_step.A, of_step.B, results);
  }

 private:
  void find_starts() const {
    if (view_.state.values == nullptr && view_.gradient.values == nullptr) return;
    launch(stream_, FewPush<T, Width>{view_});
    launch(stream_, FewCarry<T, Width>{view_});
  }

  StepMatrices matrices_;
};

}  // namespace

void few_forward(Stream stream, const ops::Call& call, const ops::Results& results) {
  with_pass<FewPass>(stream, call, [&](auto&& pass) { pass.forward(results); });
}

void few_backward(Stream stream, const ops::Call& call, const ops::Results& grads,
                  const ops::Floats& results) {
  with_pass<FewPass>(stream, call, [&](auto&& pass) { pass.backward(grads, results); });
}

}  // namespace lagssm::cuda
