#include <c10/util/ScopeExit.h>
#include <torch/csrc/utils/pybind.h>

#include "lagssm/nn/export_model.h"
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

at::Tensor tensor_in(const py::dict& given, const std::string& name) {
  return given.contains(name) ? ops::or_undefined(given[name.c_str()].cast<OptionalTensor>())
                              : at::Tensor();
}

detail::LinearTensors linear_in(const py::dict& given, const std::string& name) {
  return {tensor_in(given, name + ".weight"), tensor_in(given, name + ".bias")};
}

detail::StreamWeights weights_from(const py::dict& given) {
  detail::StreamWeights weights{
      .stages = {}, .encoder = linear_in(given, "encoder"), .head = linear_in(given, "head")};
  for (const py::dict& stage : given["stages"].cast<std::vector<py::dict>>()) {
    weights.stages.push_back(
        {.name = stage["name"].cast<std::string>(),
         .A = tensor_in(stage, "A"),
         .B = tensor_in(stage, "B"),
         .C = tensor_in(stage, "C"),
         .D = tensor_in(stage, "D"),
         .memory = std::make_shared<Memory>(stage["memory"].cast<Memory>()),
         .hold = parse_hold(stage["hold"].cast<std::string>()),
         .dt = tensor_in(stage, "dt"),
         .carrier = tensor_in(stage, "carrier"),
         .generator = tensor_in(stage, "generator"),
         .impulse = tensor_in(stage, "impulse"),
         .kind = stage["kind"].cast<runtime::StageKind>(),
         .mix = linear_in(stage, "mix"),
         .norm = linear_in(stage, "norm"),
         .epsilon = stage.contains("epsilon") ? stage["epsilon"].cast<double>() : 0,
         .step_map = linear_in(stage, "step_map")});
  }
  return weights;
}

using AboutFields =
    std::tuple<std::string, std::vector<std::tuple<std::string, double, double, double>>, double,
               double, double, double, double>;

std::optional<About> about_from(const std::optional<AboutFields>& given) {
  if (!given) return {};
  const auto& [name, knobs, level, loudness, input_limit, output_limit, delay] = *given;
  About about{name, {}, level, loudness, input_limit, output_limit, delay};
  for (const auto& [own, least, most, usual] : knobs)
    about.knobs.push_back({own, least, most, usual});
  return about;
}

}  // namespace

void bind_stream(py::module_& module) {
  py::enum_<runtime::StageKind>(module, "StageKind")
      .value("layer", runtime::StageKind::layer)
      .value("gated", runtime::StageKind::gated)
      .value("tanh", runtime::StageKind::tanh);
  module.def("exported", [](const py::dict& weights, double sample_rate,
                            const std::optional<std::vector<double>>& other_rates,
                            const std::optional<AboutFields>& about) {
    return py::bytes(
        detail::exported(weights_from(weights), sample_rate, other_rates, about_from(about)));
  });
  py::class_<SharedStream>(module, "Stream")
      .def(py::init([](const py::dict& weights, int64_t batch) {
        return SharedStream(Stream(weights_from(weights), batch));
      }))
      .def("copy", [](SharedStream& self) { return SharedStream(self.idle()); })
      .def("run", &SharedStream::run<&Stream::operator()>)
      .def("step", &SharedStream::run<&Stream::step>)
      .def("sizes",
           [](SharedStream& self) {
             return std::tuple(self.idle().inputs(), self.idle().channels(), self.idle().outputs());
           })
      .def("reset", [](SharedStream& self,
                       bool settled) { settled ? self.idle().settle() : self.idle().reset(); })
      .def("reset_rows",
           [](SharedStream& self, const std::vector<int64_t>& rows, bool settled) {
             settled ? self.idle().settle(rows) : self.idle().reset(rows);
           })
      .def("states", [](SharedStream& self) { return self.idle().states(); })
      .def("set_states", [](SharedStream& self, const std::vector<OptionalTensor>& given) {
        std::vector<at::Tensor> states(given.size());
        std::ranges::transform(given, states.begin(), ops::or_undefined);
        self.idle().set_states(states);
      });
}

}  // namespace lagssm::python
