// The public operators, and their C++ functions. Each builds a Call, and hands it to one of three
// forms: `run` for the kernels, `portable`, or `reference`.
#include "lagssm/ops/autocast.h"
#include "lagssm/ops/checks.h"
#include "lagssm/ops/portable/portable.h"
#include "lagssm/ops/portable/reference.h"
#include "lagssm/ops/registration.h"
#include "lagssm/ops/support/views.h"

namespace lagssm {
namespace ops {
namespace {

using TensorRef = const at::Tensor&;
using OptionalRef = const OptionalTensor&;

Call call_for(Request request, Floats floats, OptionalRef state, OptionalRef lengths,
              OptionalRef resets = {}) {
  if (resets) check_dense("resets", *resets);
  floats.state = or_undefined(state);
  return {std::move(floats), or_undefined(lengths), or_undefined(resets), {}, request};
}

Call with_decays(Call call, TensorRef decays, std::optional<int64_t> size = {}) {
  call.dynamics = Dynamics::decays;
  call.decays = decays;
  call.size = size;
  return call;
}

TensorPair as_pair(const Results& results) { return {results.y, results.state}; }

template <ForwardFunction form>
struct Operators {
  static TensorPair ssm(TensorRef u, TensorRef A, TensorRef B, TensorRef C, OptionalRef D,
                        OptionalRef state, OptionalRef lengths) {
    return as_pair(form(call_for(Request::ssm, {u, A, B, C, or_undefined(D)}, state, lengths)));
  }

  static at::Tensor outputs(TensorRef u, TensorRef A, TensorRef B, TensorRef C, OptionalRef D,
                            OptionalRef state, OptionalRef lengths) {
    return form(call_for(Request::outputs, {u, A, B, C, or_undefined(D)}, state, lengths)).y;
  }

  static at::Tensor states(TensorRef u, TensorRef A, TensorRef B, OptionalRef state,
                           OptionalRef lengths) {
    return form(call_for(Request::states, {u, A, B}, state, lengths)).states;
  }

  static at::Tensor encode(TensorRef u, TensorRef A, TensorRef B, OptionalRef state,
                           OptionalRef lengths) {
    return form(call_for(Request::encode, {u, A, B}, state, lengths)).state;
  }

  static TensorPair legs_ssm(TensorRef u, TensorRef decays, TensorRef C, OptionalRef D,
                             OptionalRef state, OptionalRef lengths) {
    const Floats floats{.u = u, .C = C, .D = or_undefined(D)};
    return as_pair(form(with_decays(call_for(Request::ssm, floats, state, lengths), decays)));
  }

  static at::Tensor legs_states(TensorRef u, TensorRef decays, int64_t size, OptionalRef state,
                                OptionalRef lengths) {
    return form(with_decays(call_for(Request::states, {u}, state, lengths), decays, size)).states;
  }

  static at::Tensor legs_encode(TensorRef u, TensorRef decays, int64_t size, OptionalRef state,
                                OptionalRef lengths) {
    return form(with_decays(call_for(Request::encode, {u}, state, lengths), decays, size)).state;
  }

  static at::Tensor convolve(TensorRef u, TensorRef kernel, OptionalRef lengths) {
    Call call = call_for(Request::outputs, {.u = u, .C = kernel}, {}, lengths);
    call.dynamics = Dynamics::kernel;
    check_input(u);
    check_dense("kernel", kernel);
    if (kernel.dim() == 1 || (kernel.dim() == 2 && kernel.sym_size(0) == 1)) {
      // All channels share it. Their gradients are summed, which a half type must not round.
      call.C = u.element_size() == 2 ? at_least_single(kernel) : under_autocast(call).C;
      call.C = call.C.expand_symint({u.sym_size(2), kernel.sym_size(-1)});
    }
    return form(call).y;
  }

  static void register_fixed(torch::Library& library, const std::string& suffix) {
    register_composite(library, "ssm" + suffix, &ssm);
    register_composite(library, "outputs" + suffix, &outputs);
    register_composite(library, "states" + suffix, &states);
    register_composite(library, "encode" + suffix, &encode);
    register_composite(library, "convolve" + suffix, &convolve);
  }

  static void register_legs(torch::Library& library, const std::string& suffix) {
    register_composite(library, "legs_ssm" + suffix, &legs_ssm);
    register_composite(library, "legs_states" + suffix, &legs_states);
    register_composite(library, "legs_encode" + suffix, &legs_encode);
  }
};

}  // namespace

TORCH_LIBRARY_FRAGMENT(lagssm, library) {
  Operators<run>::register_fixed(library, "");
  Operators<run>::register_legs(library, "");
  Operators<portable>::register_fixed(library, "_portable");
  Operators<reference>::register_fixed(library, "_reference");
  Operators<reference>::register_legs(library, "_reference");
  register_composite(library, "ssm_with_resets", &ssm_with_resets);
  register_composite(library, "outputs_with_resets", &outputs_with_resets);
  register_composite(library, "states_with_resets", &states_with_resets);
  register_composite(library, "encode_with_resets", &encode_with_resets);
  register_composite(library, "_convolve_directly", &Operators<portable_for_onnx>::convolve);
}

}  // namespace ops

using ops::OptionalRef, ops::Request, ops::TensorRef;

TensorPair ssm(TensorRef u, TensorRef A, TensorRef B, TensorRef C, OptionalRef D, OptionalRef state,
               OptionalRef lengths) {
  return ops::Operators<ops::run>::ssm(u, A, B, C, D, state, lengths);
}

at::Tensor outputs(TensorRef u, TensorRef A, TensorRef B, TensorRef C, OptionalRef D,
                   OptionalRef state, OptionalRef lengths) {
  return ops::Operators<ops::run>::outputs(u, A, B, C, D, state, lengths);
}

at::Tensor states(TensorRef u, TensorRef A, TensorRef B, OptionalRef state, OptionalRef lengths) {
  return ops::Operators<ops::run>::states(u, A, B, state, lengths);
}

at::Tensor encode(TensorRef u, TensorRef A, TensorRef B, OptionalRef state, OptionalRef lengths) {
  return ops::Operators<ops::run>::encode(u, A, B, state, lengths);
}

at::Tensor convolve(TensorRef u, TensorRef kernel, OptionalRef lengths) {
  return ops::Operators<ops::run>::convolve(u, kernel, lengths);
}

TensorPair ssm_with_resets(TensorRef u, TensorRef resets, TensorRef A, TensorRef B, TensorRef C,
                           OptionalRef D, OptionalRef state, OptionalRef lengths) {
  const ops::Floats floats{u, A, B, C, ops::or_undefined(D)};
  return ops::as_pair(ops::run(ops::call_for(Request::ssm, floats, state, lengths, resets)));
}

at::Tensor outputs_with_resets(TensorRef u, TensorRef resets, TensorRef A, TensorRef B, TensorRef C,
                               OptionalRef D, OptionalRef state, OptionalRef lengths) {
  const ops::Floats floats{u, A, B, C, ops::or_undefined(D)};
  return ops::run(ops::call_for(Request::outputs, floats, state, lengths, resets)).y;
}

at::Tensor states_with_resets(TensorRef u, TensorRef resets, TensorRef A, TensorRef B,
                              OptionalRef state, OptionalRef lengths) {
  return ops::run(ops::call_for(Request::states, {u, A, B}, state, lengths, resets)).states;
}

at::Tensor encode_with_resets(TensorRef u, TensorRef resets, TensorRef A, TensorRef B,
                              OptionalRef state, OptionalRef lengths) {
  return ops::run(ops::call_for(Request::encode, {u, A, B}, state, lengths, resets)).state;
}

}  // namespace lagssm
