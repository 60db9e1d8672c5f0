// The operators' schemas. docs/operators.md describes the public ones. Exported programs hold some
// private ones too. When such a one changes, ../stored/operators.cpp keeps its old form.
#include <torch/library.h>

namespace lagssm::ops {

// Each on one line, so that it can be searched for.
// clang-format off
TORCH_LIBRARY(lagssm, library) {
  const auto define = [&](const std::string& schema) { library.def(schema.c_str(), {at::Tag::pt2_compliant_tag}); };

  // call.h. Each dispatch key has a file: autocast.cpp, autograd.cpp, cpu/kernels.cpp, meta.cpp,
  // ../cuda/dispatch.cpp, and without_kernels.cpp for the rest.
  const std::string call =
      "Tensor u, Tensor? A, Tensor? B, Tensor? C, Tensor? D, Tensor? state, Tensor? decays, Tensor? log_dt, Tensor? C_reverse, "
      "Tensor? carrier, Tensor? carrier_shift, Tensor? lengths, Tensor? resets, Tensor? choice, str request, str dynamics, str direction, str hold, int? size";
  define("_run(" + call + ") -> Tensor[]");
  define("_run_backward(" + call + ", Tensor? grad_y, Tensor? grad_state, Tensor? grad_states, Tensor? states, int wanted) -> Tensor[]");
  define("_run_for_onnx(" + call + ") -> Tensor[]");  // portable/portable.cpp
  define("_exported_tables(Tensor A, Tensor B, ScalarType dtype, int? length) -> (Tensor, Tensor)");

  // public.cpp
  define("ssm(Tensor u, Tensor A, Tensor B, Tensor C, Tensor? D=None, Tensor? state=None, Tensor? lengths=None) -> (Tensor, Tensor)");
  define("outputs(Tensor u, Tensor A, Tensor B, Tensor C, Tensor? D=None, Tensor? state=None, Tensor? lengths=None) -> Tensor");
  define("states(Tensor u, Tensor A, Tensor B, Tensor? state=None, Tensor? lengths=None) -> Tensor");
  define("encode(Tensor u, Tensor A, Tensor B, Tensor? state=None, Tensor? lengths=None) -> Tensor");
  define("convolve(Tensor u, Tensor kernel, Tensor? lengths=None) -> Tensor");
  define("legs_ssm(Tensor u, Tensor decays, Tensor C, Tensor? D=None, Tensor? state=None, Tensor? lengths=None) -> (Tensor, Tensor)");
  define("legs_states(Tensor u, Tensor decays, int size, Tensor? state=None, Tensor? lengths=None) -> Tensor");
  define("legs_encode(Tensor u, Tensor decays, int size, Tensor? state=None, Tensor? lengths=None) -> Tensor");
  define("ssm_with_resets(Tensor u, Tensor resets, Tensor A, Tensor B, Tensor C, Tensor? D=None, Tensor? state=None, Tensor? lengths=None) -> (Tensor, Tensor)");
  define("outputs_with_resets(Tensor u, Tensor resets, Tensor A, Tensor B, Tensor C, Tensor? D=None, Tensor? state=None, Tensor? lengths=None) -> Tensor");
  define("states_with_resets(Tensor u, Tensor resets, Tensor A, Tensor B, Tensor? state=None, Tensor? lengths=None) -> Tensor");
  define("encode_with_resets(Tensor u, Tensor resets, Tensor A, Tensor B, Tensor? state=None, Tensor? lengths=None) -> Tensor");
  define("ssm_portable(Tensor u, Tensor A, Tensor B, Tensor C, Tensor? D=None, Tensor? state=None, Tensor? lengths=None) -> (Tensor, Tensor)");
  define("outputs_portable(Tensor u, Tensor A, Tensor B, Tensor C, Tensor? D=None, Tensor? state=None, Tensor? lengths=None) -> Tensor");
  define("states_portable(Tensor u, Tensor A, Tensor B, Tensor? state=None, Tensor? lengths=None) -> Tensor");
  define("encode_portable(Tensor u, Tensor A, Tensor B, Tensor? state=None, Tensor? lengths=None) -> Tensor");
  define("convolve_portable(Tensor u, Tensor kernel, Tensor? lengths=None) -> Tensor");
  define("ssm_reference(Tensor u, Tensor A, Tensor B, Tensor C, Tensor? D=None, Tensor? state=None, Tensor? lengths=None) -> (Tensor, Tensor)");
  define("outputs_reference(Tensor u, Tensor A, Tensor B, Tensor C, Tensor? D=None, Tensor? state=None, Tensor? lengths=None) -> Tensor");
  define("states_reference(Tensor u, Tensor A, Tensor B, Tensor? state=None, Tensor? lengths=None) -> Tensor");
  define("encode_reference(Tensor u, Tensor A, Tensor B, Tensor? state=None, Tensor? lengths=None) -> Tensor");
  define("convolve_reference(Tensor u, Tensor kernel, Tensor? lengths=None) -> Tensor");
  define("legs_ssm_reference(Tensor u, Tensor decays, Tensor C, Tensor? D=None, Tensor? state=None, Tensor? lengths=None) -> (Tensor, Tensor)");
  define("legs_states_reference(Tensor u, Tensor decays, int size, Tensor? state=None, Tensor? lengths=None) -> Tensor");
  define("legs_encode_reference(Tensor u, Tensor decays, int size, Tensor? state=None, Tensor? lengths=None) -> Tensor");
  define("_convolve_directly(Tensor u, Tensor kernel, Tensor? lengths=None) -> Tensor");

  // cpu/pooled.cpp
  define("pooled(Tensor u, Tensor mix, Tensor A, Tensor B, Tensor C, Tensor levels, Tensor? starts=None, Tensor? lengths=None, float least_win=0) -> Tensor");

  // cpu/dense.cpp and cpu/gate.cpp
  define("_dense(Tensor x, Tensor weight, Tensor? bias, Tensor? residual, bool tanh_before, bool exp_after) -> Tensor");
  define("_add_gated(Tensor x, Tensor mixed) -> Tensor");

  // time/. On a GPU, _flow reads its matrices' norms on the host, which no CUDA graph can capture.
  library.def("_flow(Tensor M, Tensor dt) -> Tensor", {at::Tag::pt2_compliant_tag, at::Tag::cudagraph_unsafe});
  define("_exponentiate_portable(Tensor generator, Tensor impulse, Tensor dt, str hold) -> (Tensor, Tensor)");
  define("_shifted_carriers(Tensor initial, Tensor shift, Tensor dt) -> Tensor");
  define("_learned_matrices(Tensor generator, Tensor impulse, Tensor dt, Tensor? carrier, str hold, str description, int number) -> (Tensor, Tensor)");
  library.def("_integrate(Tensor dt, Tensor? carrier, str hold, str description, int number, int size, bool with_derivatives) -> Tensor", {at::Tag::pt2_compliant_tag, at::Tag::cudagraph_unsafe});
  define("_frequency_response(Tensor frequencies, Tensor A, Tensor B, Tensor C, Tensor D, Tensor? C_reverse) -> Tensor");
  define("_within_lengths(Tensor u, Tensor lengths) -> Tensor");
  define("_sample_counts(Tensor u, Tensor? state, Tensor? start) -> Tensor");
  define("_since_resets(Tensor counts, Tensor u, Tensor resets) -> Tensor");
  define("_scaled_decays(Tensor counts) -> Tensor");

  // diagnostics.cpp
  library.def("_build_info() -> (str, str, bool)");
  library.def("_has_float64(Device device) -> bool");
  library.def("_most_few_states(Device device, ScalarType dtype) -> int");
  library.def("_check_cuda_kernels(Device device) -> str");  // ../cuda/self_check.cpp
  library.def("_spin(int rounds) -> int");
  library.def("_force_algorithm(str? name) -> int");
  library.def("_try_rates(float[] rates) -> float");
}
// clang-format on

}  // namespace lagssm::ops
