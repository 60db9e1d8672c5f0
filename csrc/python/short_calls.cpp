// A layer's usual short call, in one visit to C++. Building it in Python and passing it through
// torch.ops takes several microseconds, which is as long as the kernel of a step.
#include <ATen/PythonTorchFunctionTLS.h>
#include <torch/csrc/Exceptions.h>
#include <torch/csrc/autograd/python_variable.h>

#include "lagssm/nn/inputs.h"
#include "lagssm/ops/support/plain.h"
#include "python/bindings.h"
#include "python/buffers.h"

namespace lagssm::python {
namespace {

// Undefined unless the object is a plain CPU tensor, of no subclass but Parameter.
at::Tensor usual_tensor(PyObject* object) {
  if (object == nullptr || !THPVariable_CheckExact(object)) return {};
  const at::Tensor& tensor = THPVariable_Unpack(object);
  return ops::is_plain(tensor) && tensor.is_cpu() ? tensor : at::Tensor();
}

// y and the last state. Or None, for whatever is unusual or wrong, which Python then handles.
template <bool is_step>
py::object short_call(const detail::BufferKeeper& keeper, const py::dict& own_buffers,
                      const py::dict& parameters, py::handle u, py::handle state) {
  const auto parameter = [&](const char* name) {
    return usual_tensor(PyDict_GetItemString(parameters.ptr(), name));
  };
  ops::Call call{{.u = usual_tensor(u.ptr()),
                  .C = parameter("C"),
                  .D = parameter("D"),
                  .state = usual_tensor(state.ptr())}};
  const detail::Buffers buffers = buffers_in(keeper, own_buffers);
  const at::Tensor log_dt = buffers.dt.defined() ? at::Tensor() : parameter("log_dt");
  const bool is_usual = call.u.dim() == (is_step ? 2 : 3) && call.C.dim() == 2 &&
                        call.u.size(-1) == call.C.size(0) && call.D.defined() &&
                        call.state.defined() && buffers.A.defined() && buffers.B.defined() &&
                        (buffers.dt.defined() || (log_dt.defined() && log_dt.element_size() > 2));
  if (!is_usual || at::impl::torch_function_mode_enabled() || !keeper.is_settled(buffers))
    return py::none();
  keeper.set_dynamics(call, buffers, log_dt);

  ops::Results results;
  {
    const py::gil_scoped_release released;
    if (is_step) call.u = call.u.unsqueeze(1);
    results = detail::run_for(call.u, call);
    if (is_step) results.y = results.y.squeeze(1);
  }
  return py::make_tuple(std::move(results.y), std::move(results.state));
}

}  // namespace

void bind_short_calls(py::module_& module) {
  module.def("short_step", torch::wrap_pybind_function(short_call<true>));
  module.def("short_forward", torch::wrap_pybind_function(short_call<false>));
}

}  // namespace lagssm::python
