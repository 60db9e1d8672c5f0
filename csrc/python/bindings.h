#pragma once

#include <pybind11/pybind11.h>

#include "lagssm/nn/buffers/checker.h"

namespace lagssm::python {

namespace py = pybind11;

void bind_memory(py::module_& module);
void bind_buffers(py::module_& module);
void bind_calls(py::module_& module);
void bind_stream(py::module_& module);
void bind_checkpoints(py::module_& module);

/// Those of a module's dict. What is missing, as after a user made A a parameter, stays undefined.
detail::Buffers buffers_in(const detail::BufferChecker& checker, const py::dict& tensors);

}  // namespace lagssm::python
