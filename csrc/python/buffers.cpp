// The buffer keeper, over the dicts in which a Python module holds its tensors.
#include <torch/csrc/Exceptions.h>
#include <torch/csrc/utils/pybind.h>

#include "lagssm/memory/memory.h"
#include "python/bindings.h"

namespace lagssm::python {

using detail::BufferKeeper, detail::Buffers, detail::kBuffers;

Buffers buffers_in(const BufferKeeper& keeper, const py::dict& tensors) {
  Buffers buffers;
  for (const auto& [key, value] : tensors) {  // every call comes here, so it makes no strings
    for (size_t i = 0; i < keeper.names().size(); ++i) {
      if (PyUnicode_CompareWithASCIIString(key.ptr(), keeper.names()[i]) != 0) continue;
      py::detail::make_caster<at::Tensor> caster;
      if (caster.load(value, false))
        buffers.*kBuffers[i] = std::move(static_cast<at::Tensor&>(caster));
      break;
    }
  }
  return buffers;
}

void bind_buffers(py::module_& module) {
  using Dict = const py::dict&;
  using Text = const std::string&;
  // Wrapped, so that their warnings reach Python's.
  const auto current = [](BufferKeeper& self, Dict own, bool lenient) {
    return self.by_name(self.current(buffers_in(self, own), lenient));
  };
  const auto copies_of_current = [](BufferKeeper& self, Dict own, Text unedited_for) {
    return self.by_name(self.copies_of_current(buffers_in(self, own), unedited_for));
  };
  py::class_<BufferKeeper>(module, "BufferKeeper")
      .def(py::init([](const Memory& memory, Text hold, std::vector<double> dt, bool was_filled) {
        return std::make_unique<BufferKeeper>(memory, parse_hold(hold),
                                              detail::History{std::move(dt), was_filled});
      }))
      .def(py::init<std::string>())
      .def("current", torch::wrap_pybind_function(current))
      .def("copies_of_current", torch::wrap_pybind_function(copies_of_current))
      .def("doubt", &BufferKeeper::doubt)
      .def("check_last_seen", &BufferKeeper::check_last_seen)
      .def("names", &BufferKeeper::names)
      .def("signature_length", [](const BufferKeeper& self) { return self.signature().length(); })
      .def("history",
           [](const BufferKeeper& self) {
             const detail::History history = self.history();
             return std::pair(history.dt, history.was_filled);
           })
      .def("built", [](const BufferKeeper& self,
                       const std::vector<double>& dt) { return self.by_name(self.built(dt)); })
      .def("is_settled", [](const BufferKeeper& self,
                            Dict own) { return self.is_settled(buffers_in(self, own)); })
      .def("is_signed",
           [](const BufferKeeper& self, const at::Tensor& signature) {
             const ops::OutsideAnyMode outside;
             return !ops::is_plain(signature) || self.signature().is_exactly(signature);
           })
      .def("accept", [](BufferKeeper& self, Dict own) { self.accept(buffers_in(self, own)); })
      .def("loadable",
           [](const BufferKeeper& self, Dict saved, Text prefix) {
             return self.by_name(self.loadable(buffers_in(self, saved), self.history(), prefix));
           })
      .def("require_unedited", [](const BufferKeeper& self, Dict own, Text action) {
        self.require_unedited(buffers_in(self, own), action);
      });
}

}  // namespace lagssm::python
