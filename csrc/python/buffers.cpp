// The buffer keeper, over the dicts in which a Python module holds its tensors.
#include <ATen/PythonTorchFunctionTLS.h>
#include <torch/csrc/Exceptions.h>
#include <torch/csrc/utils/pybind.h>

#include "lagssm/memory/memory.h"
#include "python/bindings.h"

namespace lagssm::python {

using detail::BufferKeeper, detail::Buffers;

namespace {

// While it lives, an exporter does not record what a warp or a basis written in Python does.
class Untraced {
 public:
  Untraced() { Tls::set_disabled_state(at::impl::TorchFunctionDisabledState::ALL_DISABLED); }
  ~Untraced() { Tls::set_disabled_state(before_); }
  Untraced(const Untraced&) = delete;
  Untraced& operator=(const Untraced&) = delete;

 private:
  using Tls = at::impl::PythonTorchFunctionTLS;
  at::impl::TorchFunctionDisabledState before_ = Tls::get_disabled_state();
};

}  // namespace

Buffers buffers_in(const BufferKeeper& keeper, const py::dict& tensors) {
  Buffers buffers;
  for (const auto& [key, value] : tensors) {  // every call comes here, so it makes no strings
    for (const auto& [name, member] : keeper.slots()) {
      if (PyUnicode_CompareWithASCIIString(key.ptr(), name) != 0) continue;
      py::detail::make_caster<at::Tensor> caster;
      if (caster.load(value, false)) buffers.*member = std::move(static_cast<at::Tensor&>(caster));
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
  py::class_<ops::MemoryKey>(module, "MemoryKey")
      .def_readonly("description", &ops::MemoryKey::description)
      .def_readonly("number", &ops::MemoryKey::number);
  py::class_<BufferKeeper>(module, "BufferKeeper")
      .def(py::init([](const Memory& memory, Text hold, std::vector<double> timing, bool was_filled,
                       bool learns_dt, bool has_carrier, bool learns_carrier) {
        return std::make_unique<BufferKeeper>(
            memory, parse_hold(hold), detail::LayerForm{learns_dt, has_carrier, learns_carrier},
            detail::History{std::move(timing), was_filled});
      }))
      .def(py::init<std::string>())
      .def("current", torch::wrap_pybind_function(current))
      .def("copies_of_current", torch::wrap_pybind_function(copies_of_current))
      .def("doubt", &BufferKeeper::doubt)
      .def("check_last_seen", &BufferKeeper::check_last_seen, py::call_guard<Untraced>())
      .def("key", &BufferKeeper::key)
      .def("names",
           [](const BufferKeeper& self) {
             std::vector<std::string> names;
             for (const auto& slot : self.slots()) names.emplace_back(slot.name);
             return names;
           })
      .def("signature_length", [](const BufferKeeper& self) { return self.signature().length(); })
      .def("history",
           [](const BufferKeeper& self) {
             const detail::History history = self.history();
             return std::pair(history.timing, history.was_filled);
           })
      .def("built",
           [](const BufferKeeper& self, const std::vector<double>& timing) {
             return self.by_name(self.built(timing));
           })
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
