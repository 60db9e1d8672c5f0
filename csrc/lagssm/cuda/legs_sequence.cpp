#include "lagssm/cuda/sequence.h"
#include "lagssm/cuda/tensors.h"

namespace lagssm::cuda {
namespace {

template <typename T>
class VaryingCall {
 public:
  VaryingCall(Stream stream, const ops::Call& call) : call_(call) {
    const Problem problem = ops::problem_of(call);
    double* const rule =
        ops::data_of<double>(held_.emplace_back(new_precise({2 * problem.size + 3, problem.size})));
    launch(stream, BuildLegsRule{rule, static_cast<int>(problem.size)});
    args = {problem,       input<double>(call.decays), rule, input(call.u), input(call.C),
            input(call.D), input(call.state)};
  }

  template <typename Number = T>
  const Number* input(const at::Tensor& tensor) {
    return ops::data_of<const Number>(
        held_.emplace_back(ops::as_contiguous(tensor, c10::CppTypeToScalarType<Number>::value)));
  }

  /// The kernel leaves what is past a row's end.
  template <typename Number = T>
  Number* output(const at::Tensor& sequences) const {
    if (call_.lengths.defined()) ops::copy_or_zero(sequences, {});
    return ops::data_of<Number>(sequences);
  }

  at::Tensor new_precise(at::IntArrayRef shape) const {
    return at::empty(shape, call_.u.options().dtype(at::kDouble));
  }

  Legs<T> args{};

 private:
  const ops::Call& call_;
  std::vector<at::Tensor> held_;
};

}  // namespace

template <typename T>
void varying_forward(Stream stream, const ops::Call& call, const ops::Results& results) {
  VaryingCall<T> varying(stream, call);
  varying.args.final = ops::data_of<T>(results.state);
  varying.args.states = varying.output(results.states);
  write_as(results.y, call.state_type(), [&](const at::Tensor& y) {
    varying.args.y = varying.output(y);
    launch(stream, varying.args);
  });
}

template <typename T>
void varying_backward(Stream stream, const ops::Call& call, const ops::Results& grads,
                      const ops::Floats& results) {
  VaryingCall<T> varying(stream, call);
  Legs<T>& args = varying.args;
  const Problem& problem = args.problem;
  const bool learns_readout = grads.y.defined() && (results.C.defined() || results.D.defined());
  const at::Tensor readouts =
      learns_readout ? varying.new_precise({problem.batch, problem.channels, problem.size + 1})
                     : at::Tensor();
  const at::Tensor slopes =
      results.decays.defined() ? varying.new_precise(call.u.sizes()) : at::Tensor();
  args.grad_y = varying.input(grads.y);
  args.grad_final = varying.input(grads.state);
  args.grad_states = varying.input(grads.states);
  args.grad_readout = ops::data_of<double>(readouts);
  args.slopes = varying.template output<double>(slopes);
  if (learns_readout || slopes.defined()) launch(stream, args);

  const at::Tensor readout = learns_readout ? readouts.sum(0) : at::Tensor();
  ops::copy_or_zero(results.C, learns_readout ? readout.narrow(1, 0, problem.size) : readout);
  ops::copy_or_zero(results.D, learns_readout ? readout.select(1, problem.size) : readout);
  if (!results.u.defined() && !results.state.defined() && !slopes.defined()) return;

  write_as(results.u, call.state_type(), [&](const at::Tensor& grad_u) {
    write_as(results.state, call.state_type(), [&](const at::Tensor& grad_initial) {
      args.is_reversed = true;
      args.grad_u = varying.output(grad_u);
      args.grad_initial = ops::data_of<T>(grad_initial);
      launch(stream, args);
    });
  });
  if (!slopes.defined()) return;
  const at::Tensor by_channel = slopes.flatten(0, 1).t().unsqueeze(0);
  results.decays.copy_(
      sum_by_group(stream, problem.groups, by_channel).t().view(results.decays.sizes()));
}

template decltype(varying_forward<float>) varying_forward<float>;
template decltype(varying_forward<double>) varying_forward<double>;
template decltype(varying_backward<float>) varying_backward<float>;
template decltype(varying_backward<double>) varying_backward<double>;

}  // namespace lagssm::cuda
