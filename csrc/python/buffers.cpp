// The buffers' checker, over the dicts in which a Python module holds its tensors.
#include <torch/csrc/utils/pybind.h>

#include "python/bindings.h"

namespace lagssm::python {

using detail::BufferChecker, detail::Buffers;

Buffers buffers_in(const BufferChecker& checker, const py::dict& tensors) {
  Buffers buffers;
  for (const auto& [key, value] : tensors) {  // every call comes here, so it makes no strings
    for (const auto& [name, member] : checker.slots) {
      if (PyUnicode_CompareWithASCIIString(key.ptr(), name) != 0) continue;
      py::detail::make_caster<at::Tensor> caster;
      if (caster.load(value, false)) buffers.*member = std::move(static_cast<at::Tensor&>(caster));
      break;
    }
  }
  return buffers;
}

void bind_buffers(py::module_& module) {
  using Self = BufferChecker&;
  using Dict = const py::dict&;
  using Text = const std::string&;
  using Numbers = const std::vector<double>&;
  static constexpr auto by_name = [](Self self, const Buffers& buffers) {
    py::dict named;
    for (const auto& [name, member] : self.slots) {
      if ((buffers.*member).defined()) named[name] = buffers.*member;
    }
    return named;
  };
  py::class_<BufferChecker>(module, "BufferChecker")
      .def(py::init([](const Memory& memory, Text hold, Numbers timing, std::array<bool, 3> has) {
        const detail::LayerForm form(memory, parse_hold(hold), has[0], has[1], has[2]);
        return std::make_unique<BufferChecker>(memory, form, timing);
      }))
      .def(py::init([](Text own) { return new BufferChecker(own, {}, {}); }))
      .def_readonly("signature", &BufferChecker::signature)
      .def_readonly("timing", &BufferChecker::timing)
      .def_readonly("are_broadcast", &BufferChecker::are_broadcast)
      .def_readwrite("was_filled", &BufferChecker::was_filled)
      .def("key", [](Self self) { return self.form.key; })
      .def("names",
           [](Self self) {
             return py::list(py::make_key_iterator(self.slots.begin(), self.slots.end()));
           })
      .def("built", [](Self self, Numbers timing) { return by_name(self, self.built(timing)); })
      .def("accept", [](Self self, Dict own) { self.accept(buffers_in(self, own)); })
      .def(
          "checked",
          [](Self self, Dict own, Text unedited_for, bool reads_values) {
            const Buffers right = self.checked(buffers_in(self, own), reads_values);
            if (!unedited_for.empty()) self.require_unedited(right, unedited_for);
            return by_name(self, right);
          },
          py::arg("own"), py::arg("unedited_for") = "", py::arg("reads_values") = false)
      .def("loadable", [](Self self, Dict saved, Text prefix) {
        return by_name(self, self.loadable(buffers_in(self, saved), prefix));
      });
}

}  // namespace lagssm::python
