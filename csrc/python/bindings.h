#pragma once

#include <pybind11/pybind11.h>

namespace lagssm::python {

namespace py = pybind11;

void bind_memory(py::module_& module);
void bind_buffers(py::module_& module);
void bind_choices(py::module_& module);
void bind_short_calls(py::module_& module);
void bind_stream(py::module_& module);
void bind_checkpoints(py::module_& module);

}  // namespace lagssm::python
