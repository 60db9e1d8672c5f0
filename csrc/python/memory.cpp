// The memory core, over NumPy arrays.
#include "lagssm/memory/carriers.h"
#include "python/bindings.h"
#include "python/callbacks.h"

namespace lagssm::python {
namespace {

template <typename T, typename... Base>
using Class = py::class_<T, Base..., std::shared_ptr<T>>;

std::pair<Matrix, Vector> as_pair(System system) {
  return {std::move(system.A), std::move(system.B)};
}

void bind_warps(py::module_& module) {
  Class<Warp>(module, "Warp")
      .def("position", &Warp::position)
      .def("measure", &Warp::measure)
      .def("age", &Warp::age);
  Class<CallbackWarp, Warp>(module, "CallbackWarp")
      .def(py::init<std::string, ArrayFunction, ArrayFunction, ArrayFunction, std::vector<double>,
                    double>());
  Class<warps::Exponential, Warp>(module, "Exponential").def(py::init<double>());
  Class<warps::Window, Warp>(module, "Window").def(py::init<double>());
  Class<warps::PowerLaw, Warp>(module, "PowerLaw").def(py::init<double, double>());
  using warps::PiecewiseLinear;
  Class<PiecewiseLinear, Warp>(module, "PiecewiseLinear")
      .def(py::init<double, double>())
      .def_static("with_power", [](double window, double power) {
        return PiecewiseLinear(window, PiecewiseLinear::Power{power});
      });

  Class<TimeWarp>(module, "TimeWarp")
      .def("position", &TimeWarp::position)
      .def("measure", &TimeWarp::measure);
  Class<CallbackTimeWarp, TimeWarp>(module, "CallbackTimeWarp")
      .def(py::init<std::string, CallbackTimeWarp::Function, CallbackTimeWarp::Function>());
  Class<warps::Scaled, TimeWarp>(module, "Scaled").def(py::init<>());
}

void bind_bases(py::module_& module) {
  Class<Basis>(module, "Basis").def("size", &Basis::size).def("evaluate", &Basis::evaluate);
  Class<CallbackBasis, Basis>(module, "CallbackBasis")
      .def(py::init<std::string, Index, std::function<Matrix(Array)>, std::vector<double>>());
  Class<bases::Legendre, Basis>(module, "Legendre").def(py::init<Index>());
  Class<bases::Fourier, Basis>(module, "Fourier").def(py::init<Index>());
  Class<bases::Laguerre, Basis>(module, "Laguerre").def(py::init<Index>());
  Class<bases::MultiResolution, Basis>(module, "MultiResolution")
      .def(py::init<std::vector<double>, std::vector<Index>>());
  Class<bases::FrequencyPreserving, Basis>(module, "FrequencyPreserving")
      .def(py::init<Index, Index>());
}

void bind_memories(py::module_& module) {
  py::class_<Memory>(module, "Memory")
      .def(py::init<std::shared_ptr<Warp>, std::shared_ptr<Basis>>())
      .def("size", &Memory::size)
      .def("state_size", &Memory::state_size)
      .def("describe", &Memory::describe)
      .def("is_exact", &Memory::is_exact)
      .def("discretize",
           [](const Memory& memory, double dt, const std::string& hold, bool quadrature,
              std::optional<double> carrier) {
             return as_pair(quadrature
                                ? memory.discretize_by_quadrature(dt, parse_hold(hold), carrier)
                                : memory.discretize(dt, parse_hold(hold), carrier));
           })
      .def("generator",
           [](const Memory& memory, bool quadrature) {
             return as_pair(quadrature ? memory.generator_by_quadrature() : memory.generator());
           })
      .def("functions", &Memory::functions)
      .def("measure", &Memory::measure)
      .def("lag_matrix", &Memory::lag_matrix)
      .def("lag_generator", &Memory::lag_generator);

  py::class_<TimeVaryingMemory>(module, "TimeVaryingMemory")
      .def(py::init<std::shared_ptr<TimeWarp>, std::shared_ptr<Basis>>())
      .def("size", &TimeVaryingMemory::size)
      .def("describe", &TimeVaryingMemory::describe)
      .def("is_scaled_legendre", &TimeVaryingMemory::is_scaled_legendre)
      .def("discretize", [](const TimeVaryingMemory& memory, double time,
                            double dt) { return as_pair(memory.discretize(time, dt)); })
      .def("functions", &TimeVaryingMemory::functions);
}

void bind_bands(py::module_& module) {
  using Numbers = std::vector<double>;
  using Limit = std::optional<double>;
  py::enum_<Spacing>(module, "Spacing")
      .value("linear", Spacing::linear)
      .value("logarithmic", Spacing::logarithmic)
      .value("mel", Spacing::mel);
  module.def("check_carriers", &check_carriers);
  module.def("spaced_bands", [](const Memory& memory, Index count, Spacing spacing,
                                double sample_rate, Limit low, Limit high, double width) {
    const Bands bands = spaced_bands(memory, count, {spacing, sample_rate, low, high, width});
    return std::pair(bands.dt, bands.carrier);
  });
  module.def("paired_bands", [](const Memory& memory, Index channels, Numbers dt, Numbers carrier) {
    const Bands bands = paired_bands(memory, channels, {std::move(dt), std::move(carrier)});
    return std::pair(bands.dt, bands.carrier);
  });
}

}  // namespace

void bind_memory(py::module_& module) {
  bind_warps(module);
  bind_bases(module);
  bind_memories(module);
  bind_bands(module);
}

}  // namespace lagssm::python
