// lagssm_torch._core: what Python shares with the LibTorch modules. Kernels go through torch.ops.
#include <c10/util/Exception.h>

#include <system_error>

#include "lagssm/memory/memory.h"
#include "python/bindings.h"

PYBIND11_MODULE(_core, module) {
  pybind11::register_exception<lagssm::ConvergenceError>(module, "ConvergenceError",
                                                         PyExc_RuntimeError);
  pybind11::register_local_exception_translator([](std::exception_ptr thrown) {
    try {
      std::rethrow_exception(std::move(thrown));
    } catch (const c10::ValueError& error) {
      pybind11::set_error(PyExc_ValueError, error.what_without_backtrace());
    } catch (const c10::Error& error) {
      pybind11::set_error(PyExc_RuntimeError, error.what_without_backtrace());
    } catch (const std::system_error& error) {
      pybind11::set_error(PyExc_OSError, pybind11::make_tuple(error.code().value(), error.what()));
    }
  });
  lagssm::python::bind_memory(module);
  lagssm::python::bind_buffers(module);
  lagssm::python::bind_calls(module);
  lagssm::python::bind_stream(module);
  lagssm::python::bind_checkpoints(module);
}
