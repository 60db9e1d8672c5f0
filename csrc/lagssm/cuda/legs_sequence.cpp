#include "lagssm/cuda/legs_sequence.h"

#include <ATen/Functions.h>
#include <ATen/TensorOperators.h>

#include "lagssm/ops/indices.h"
#include "lagssm/ops/reference.h"
#include "lagssm/ops/views.h"

namespace lagssm::cuda {
namespace {

// Past a row's end the decay is zero, so the kernels need not know the lengths.
struct VaryingCall {
  VaryingCall(Stream stream, const ops::Operands& x)
      : stream(stream),
        problem(ops::problem_of(x)),
        options(x.u.options().dtype(at::kDouble)),
        within(ops::within_lengths(x.u, x.lengths).unsqueeze(2)),
        decays(cleared(x.decays)),
        C(ops::as_contiguous(x.C, at::kDouble)) {}

  /// A contiguous float64 copy, zero past each row's end.
  at::Tensor cleared(const at::Tensor& values) const {
    return at::where(values.dim() == 4 ? within.unsqueeze(3) : within, values, 0)
        .to(at::kDouble)
        .contiguous();
  }

  at::Tensor new_state(const at::Tensor& from) const {
    at::Tensor state = at::empty({problem.batch, problem.channels, problem.size}, options);
    ops::copy_or_zero(state, from);
    return state;
  }

  at::Tensor new_states() const {
    return at::zeros({problem.batch, problem.length, problem.channels, problem.size}, options);
  }

  void run(void (*kernel)(Stream, const Legs&), const at::Tensor& signal, const at::Tensor& state,
           const at::Tensor& states) const {
    using ops::data_of;
    const at::Tensor rule = at::empty({2 * problem.size + 1, problem.size}, options);
    kernel(stream,
           {problem, data_of<const double>(decays), data_of<double>(rule), data_of<double>(signal),
            data_of<const double>(C), data_of<double>(state), data_of<double>(states)});
  }

  Stream stream;
  Problem problem;
  at::TensorOptions options;
  at::Tensor within;
  at::Tensor decays;
  at::Tensor C;
};

}  // namespace

void varying_forward(Stream stream, const ops::Operands& x, const ops::Results& results) {
  const VaryingCall call(stream, x);
  const at::Tensor signal = call.cleared(x.u);
  const at::Tensor state = call.new_state(x.state);
  const at::Tensor states = results.states.defined() ? call.new_states() : at::Tensor();
  call.run(legs_forward, signal, state, states);
  if (results.y.defined())
    results.y.copy_(call.cleared(x.D.defined() ? signal + x.D.to(at::kDouble) * x.u : signal));
  if (results.state.defined()) results.state.copy_(state);
  if (results.states.defined()) results.states.copy_(call.cleared(states));
}

void varying_backward(Stream stream, const ops::Operands& x, const ops::Results& grads,
                      const ops::Floats& results) {
  const VaryingCall call(stream, x);
  const Problem& problem = call.problem;
  const at::Tensor u = call.cleared(x.u);
  const at::Tensor grad_y = grads.y.defined() ? call.cleared(grads.y) : at::zeros_like(u);
  const at::Tensor gradients =
      grads.states.defined() ? call.cleared(grads.states) : call.new_states();
  if (grads.y.defined()) gradients.addcmul_(grad_y.unsqueeze(3), call.C);
  const at::Tensor grad_u = at::empty_like(u);
  const at::Tensor gradient = call.new_state(grads.state);
  call.run(legs_backward, grad_u, gradient, gradients);

  if (results.u.defined())
    results.u.copy_(call.cleared(x.D.defined() ? grad_u + x.D * grad_y : grad_u));
  if (results.D.defined()) results.D.copy_((grad_y * u).sum(at::IntArrayRef{0, 1}));
  if (results.state.defined()) results.state.copy_(gradient);
  if (!results.C.defined() && !results.decays.defined()) return;

  const at::Tensor states = call.new_states();
  call.run(legs_forward, u.clone(), call.new_state(x.state), states);
  if (results.C.defined())
    results.C.copy_((grad_y.unsqueeze(3) * states).sum(at::IntArrayRef{0, 1}));
  if (!results.decays.defined()) return;
  states.select(3, 0) -= u;  // a state moves with its decay as G (c - u e0)
  const at::Tensor slopes =
      (gradients.matmul(ops::legs_generator(problem.size, call.options)) * states).sum(3);
  const at::Tensor group = ops::group_of_channels(problem.channels, problem.groups, x.u.device());
  const at::Tensor membership = group.unsqueeze(1) == at::arange(problem.groups, group.options());
  results.decays.copy_(call.cleared(slopes.matmul(membership.to(at::kDouble))));
}

}  // namespace lagssm::cuda
