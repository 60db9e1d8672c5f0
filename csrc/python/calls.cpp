// The parts of building a call that Python leaves to C++: dynamics that need the memory core, and
// the whole of a plain call, which through torch.ops would take as long as the kernel of a step.
#include <ATen/PythonTorchFunctionTLS.h>
#include <torch/csrc/Exceptions.h>
#include <torch/csrc/autograd/python_variable.h>
#include <torch/csrc/utils/pybind.h>

#include "lagssm/cpu/simd/stream_primitives.h"
#include "lagssm/nn/choices.h"
#include "lagssm/nn/inputs.h"
#include "lagssm/ops/support/plain.h"
#include "python/bindings.h"

namespace lagssm::python {
namespace {

// Undefined unless the object is a plain CPU tensor, of no subclass but Parameter.
at::Tensor usual_tensor(PyObject* object) {
  if (object == nullptr || !THPVariable_CheckExact(object)) return {};
  const at::Tensor& tensor = THPVariable_Unpack(object);
  return ops::is_plain(tensor) && tensor.is_cpu() ? tensor : at::Tensor();
}

// y, and the last state or None. For whatever is unusual or wrong it returns None instead, and
// Python builds the call.
template <bool is_step>
py::object short_call(detail::BufferChecker& checker, const py::dict& own_buffers,
                      const py::dict& parameters, py::handle u, py::handle state, bool return_state,
                      py::handle given_steps, double legs_rate) {
  const auto parameter = [&](const char* name) {
    return usual_tensor(PyDict_GetItemString(parameters.ptr(), name));
  };
  ops::Call call{{.u = usual_tensor(u.ptr()),
                  .C = parameter("C"),
                  .D = parameter("D"),
                  .state = usual_tensor(state.ptr())}};
  const detail::Buffers buffers = buffers_in(checker, own_buffers);
  const at::Tensor log_dt = buffers.dt.defined() ? at::Tensor() : parameter("log_dt");
  const bool is_usual =
      call.u.dim() == (is_step ? 2 : 3) && call.C.dim() == 2 && call.u.size(-1) == call.C.size(0) &&
      call.D.defined() && (call.state.defined() || state.is_none()) &&
      detail::are_constant(buffers) && buffers.A.defined() && buffers.B.defined() &&
      (buffers.dt.defined() || (log_dt.defined() && log_dt.element_size() > 2));
  const at::Tensor steps = usual_tensor(given_steps.ptr());
  const bool takes_steps = legs_rate > 0 && !is_step && (steps.dim() == 2 || steps.dim() == 3);
  if (!is_usual || !checker.form.runs_directly() || at::impl::torch_function_mode_enabled() ||
      !(takes_steps || given_steps.is_none()))
    return py::none();
  if (!return_state) call.request = ops::Request::outputs;
  const detail::Buffers checked = checker.checked(buffers);
  if (takes_steps) {
    checker.require_unedited(checked, "steps");
    detail::LayerForm::set_steps(call, checked, log_dt, steps, legs_rate);
  } else {
    checker.form.set_dynamics(call, checked, log_dt);
  }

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

void bind_calls(py::module_& module) {
  // Its values also keep the type alive at exit, where torch 2.9's pybind11 crashes in freeing it.
  py::enum_<Hold>(module, "Hold")
      .value("zoh", Hold::zoh)
      .value("foh", Hold::foh)
      .value("dirac", Hold::dirac);
  py::class_<ops::MemoryKey>(module, "MemoryKey")
      .def_readonly("description", &ops::MemoryKey::description)
      .def_readonly("number", &ops::MemoryKey::number);
  module.def("keep_tables_of", &detail::keep_tables_of);
  module.attr("MOST_ADAPTIVE_STATES") = kBernsteinStates;
  module.attr("LARGEST_LOG_STEP") = cpu::kLargestLogStep;
  module.def("parse_hold", &parse_hold);
  module.def("rate_for_steps", &detail::rate_for_steps);
  module.def("require_adaptable", &detail::require_adaptable);
  module.def("choices_for_steps", &detail::choices_for_steps);
  module.def("choices_at_counts", &detail::choices_at_counts);
  module.def("short_step", torch::wrap_pybind_function(short_call<true>));
  module.def("short_forward", torch::wrap_pybind_function(short_call<false>));
}

}  // namespace lagssm::python
