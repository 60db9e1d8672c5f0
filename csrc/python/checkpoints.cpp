// The checkpoint format's rules. Python reads and writes the archive itself, with torch.
#include <pybind11/functional.h>
#include <pybind11/stl/filesystem.h>
#include <torch/csrc/utils/pybind.h>

#include "lagssm/nn/checkpoint/format.h"
#include "lagssm/nn/checkpoint/replacement.h"
#include "python/bindings.h"

namespace lagssm::python {

void bind_checkpoints(py::module_& module) {
  module.def("sealed", [](NamedTensors model, NamedTensors extras) {
    return detail::sealed({std::move(model), std::move(extras)});
  });
  module.def("unsealed", [](const NamedTensors& tensors, const std::string& file) {
    const detail::Contents contents = detail::unsealed(tensors, file);
    return std::pair(contents.model, contents.extras);
  });
  module.def("under_names", &detail::under_names);
  module.def("check_saved_shape", &detail::check_saved_shape);
  module.def("starts_as_archive", &detail::starts_as_archive);
  module.def("foreign_file", &detail::foreign_file);
  module.def("replace_file", &detail::replace_file);
}

}  // namespace lagssm::python
