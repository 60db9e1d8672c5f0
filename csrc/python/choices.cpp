// The parts of building a call that need the memory core, and so cannot be operators.
#include <torch/csrc/utils/pybind.h>

#include "lagssm/nn/choices.h"
#include "python/bindings.h"

namespace lagssm::python {

void bind_choices(py::module_& module) {
  py::enum_<Hold>(module, "Hold");
  module.def("parse_hold", &parse_hold);
  module.def("rate_for_steps", &detail::rate_for_steps);
  module.def("choices_for_steps", &detail::choices_for_steps);
  module.def("choices_at_counts", &detail::choices_at_counts);
}

}  // namespace lagssm::python
