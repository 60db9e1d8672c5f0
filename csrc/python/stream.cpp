#include <c10/util/ScopeExit.h>
#include <torch/csrc/utils/pybind.h>

#include "lagssm/nn/stream.h"
#include "lagssm/nn/stream/weights.h"
#include "lagssm/ops/call.h"
#include "lagssm/ops/checks.h"
#include "python/bindings.h"

namespace lagssm::python {
namespace {

// Long calls let other threads run, and one of those might call the same stream.
class SharedStream {
 public:
  explicit SharedStream(Stream stream) : stream_(std::move(stream)) {}

  Stream& idle() {
    LAGSSM_CHECK(!busy_, "another thread is using this Stream; give each thread its own");
    return stream_;
  }

  template <auto method>
  at::Tensor run(py::handle given) {
    // Taking the GIL back can take milliseconds, which a short call must not risk.
    constexpr int64_t kWorthReleasing = 1 << 14;
    py::detail::make_caster<at::Tensor> caster;
    if (!caster.load(given, false)) {
      throw py::type_error(text("u must be a tensor, got ", Py_TYPE(given.ptr())->tp_name));
    }
    const at::Tensor& u = static_cast<at::Tensor&>(caster);
    Stream& stream = idle();
    detail::check_plain("u", u);
    busy_ = true;
    const auto finish = c10::make_scope_exit([this] { busy_ = false; });
    std::optional<py::gil_scoped_release> released;
    if (u.numel() >= kWorthReleasing) released.emplace();
    return (stream.*method)(u);
  }

 private:
  Stream stream_;
  bool busy_ = false;  // guarded by the GIL
};

detail::StreamWeights weights_from(const py::dict& given) {
  const auto tensor = [&](const char* name) {
    return given.contains(name) ? ops::or_undefined(given[name].cast<OptionalTensor>())
                                : at::Tensor();
  };
  return {.name = given["name"].cast<std::string>(),
          .A = tensor("A"),
          .B = tensor("B"),
          .C = tensor("C"),
          .D = tensor("D"),
          .mix_weight = tensor("mix_weight"),
          .mix_bias = tensor("mix_bias"),
          .norm_weight = tensor("norm_weight"),
          .norm_bias = tensor("norm_bias"),
          .epsilon = given.contains("epsilon") ? given["epsilon"].cast<double>() : 0};
}

}  // namespace

void bind_stream(py::module_& module) {
  py::class_<SharedStream>(module, "Stream")
      .def(py::init([](const std::vector<py::dict>& stages, int64_t batch) {
        std::vector<detail::StreamWeights> weights(stages.size());
        std::ranges::transform(stages, weights.begin(), weights_from);
        return SharedStream(Stream(weights, batch));
      }))
      .def("copy", [](SharedStream& self) { return SharedStream(self.idle()); })
      .def("run", &SharedStream::run<&Stream::operator()>)
      .def("step", &SharedStream::run<&Stream::step>)
      .def("batch", [](SharedStream& self) { return self.idle().batch(); })
      .def("channels", [](SharedStream& self) { return self.idle().channels(); })
      .def("reset", [](SharedStream& self) { self.idle().reset(); })
      .def("reset_rows",
           [](SharedStream& self, const std::vector<int64_t>& rows) { self.idle().reset(rows); })
      .def("states", [](SharedStream& self) { return self.idle().states(); })
      .def("set_states", [](SharedStream& self, const std::vector<OptionalTensor>& given) {
        std::vector<at::Tensor> states(given.size());
        std::ranges::transform(given, states.begin(), ops::or_undefined);
        self.idle().set_states(states);
      });
}

}  // namespace lagssm::python
