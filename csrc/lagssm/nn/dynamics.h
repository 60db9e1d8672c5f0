// Which tensors a layer's A and B follow from, and how a call takes them.
#pragma once

#include "lagssm/nn/buffers/buffers.h"
#include "lagssm/ops/call.h"
#include "lagssm/ops/checks.h"
#include "lagssm/ops/time/learned.h"

namespace lagssm::detail {

/// The operators widen half types, which would hide that these have lost their digits.
inline at::Tensor unrounded(const char* name, at::Tensor parameter) {
  LAGSSM_CHECK(!parameter.defined() || parameter.element_size() >= 4, name, " was rounded to ",
               parameter.scalar_type(),
               ", expected Float or Double. Cast the layer with to(), which spares it");
  return parameter;
}

/// Keeps their tables in the cache while these tensors live, although calls get only copies.
LAGSSM_API void keep_tables_of(const at::Tensor& A, const at::Tensor& B);

struct LAGSSM_API LayerForm {
  LayerForm() = default;
  LayerForm(const Memory& memory, Hold hold, bool learns_dt, bool has_carrier, bool learns_carrier);

  Hold hold = Hold::zoh;
  bool learns_dt = false;
  bool has_carrier = false;
  bool learns_carrier = false;
  ops::MemoryKey key;  ///< of the memory, if the layer learns

  bool learns() const { return learns_dt || learns_carrier; }

  /// Whether the CPU's kernels take the layer's tensors as they are. If not, it needs
  /// ops::learned_matrices.
  bool runs_directly() const { return !learns() || (!has_carrier && key.description.empty()); }

  /// Gives a call without `steps` the layer's tensors. The parameters are defined if they are
  /// learned.
  void set_dynamics(ops::Call& call, const Buffers& buffers, const at::Tensor& log_dt,
                    const at::Tensor& carrier_shift = {}) const;

  /// The same with `steps`, for Exponential + Legendre at that rate.
  static void set_steps(ops::Call& call, const Buffers& buffers, const at::Tensor& log_dt,
                        const at::Tensor& steps, double rate);
};

}  // namespace lagssm::detail
