// Which tensors our own code may read directly, and keep from one call to the next.
#pragma once

#include <ATen/TensorSubclassLikeUtils.h>
#include <ATen/TracerMode.h>
#include <ATen/core/grad_mode.h>
#include <c10/core/InferenceMode.h>

namespace lagssm::ops {

/// Whether the tensor's own memory holds its values. It does not for meta, fake, sparse, nested and
/// sharded tensors, for the wrappers of torch.func, or for torch's lazy zeros and negations.
inline bool is_plain(const at::Tensor& tensor) {
  constexpr c10::DispatchKeySet kNotPlain =
      at::kTensorSubclassLike |
      c10::DispatchKeySet({c10::DispatchKey::ZeroTensor, c10::DispatchKey::Negative});
  return tensor.defined() && (tensor.key_set() & kNotPlain).raw_repr() == 0 &&
         !tensor.is_nested() && tensor.has_storage();
}

/// Whether the tensor carries a forward-mode tangent, which a C++ autograd Function cannot pass on.
inline bool has_tangent(const at::Tensor& tensor) {
  return tensor.defined() && tensor._fw_grad(/*level=*/0).defined();
}

/// Whether the tensor wants a gradient, in either mode of autograd.
inline bool is_differentiated(const at::Tensor& tensor) {
  return tensor.defined() && (tensor.requires_grad() || has_tangent(tensor));
}

/// Whether a tracer or a dispatch mode is on. It would miss whatever we did without calling ATen.
inline bool is_traced() {
  return c10::impl::dispatch_mode_enabled() || at::tracer::impl::is_dispatch_enabled();
}

/// Whether a transform of torch.func is on.
inline bool is_transformed() {
  return c10::impl::tls_is_dispatch_key_included(c10::DispatchKey::FuncTorchDynamicLayerFrontMode);
}

/// Whether it is float32 on the CPU, and nothing but autograd needs to see what is done with it.
inline bool is_untraced_float(const at::Tensor& tensor) {
  return is_plain(tensor) && tensor.is_cpu() && tensor.scalar_type() == at::kFloat &&
         !has_tangent(tensor) && !is_traced() && !is_transformed();
}

/// Turns off autograd, inference mode, tracers and transforms while it lives. Tensors that outlive
/// a call are made under it, since the next call may be under other modes.
class OutsideAnyMode {
  c10::InferenceMode inference_{false};
  at::NoGradGuard no_grad_;
  c10::impl::ForceDispatchKeyGuard keys_{c10::default_included_set,
                                         c10::default_excluded_set | c10::python_ks};
};

}  // namespace lagssm::ops
