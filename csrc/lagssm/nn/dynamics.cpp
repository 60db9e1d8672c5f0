#include "lagssm/nn/dynamics.h"

#include "lagssm/ops/cache/cache.h"
#include "lagssm/ops/support/devices.h"

namespace lagssm::detail {

void keep_tables_of(const at::Tensor& A, const at::Tensor& B) { ops::unchanging_copies(A, B); }

LayerForm::LayerForm(const Memory& memory, Hold hold, bool learns_dt, bool has_carrier,
                     bool learns_carrier)
    : hold(hold), learns_dt(learns_dt), has_carrier(has_carrier), learns_carrier(learns_carrier) {
  if (learns()) key = ops::MemoryKey(memory);
}

void LayerForm::set_dynamics(ops::Call& call, const Buffers& buffers, const at::Tensor& log_dt,
                             const at::Tensor& carrier_shift) const {
  call.A = buffers.A;
  call.B = buffers.B;
  if (!learns()) return;
  call.dynamics = ops::Dynamics::timescales;
  call.log_dt = log_dt.defined() ? unrounded("log_dt", log_dt) : buffers.dt.log();
  call.carrier = buffers.carrier;
  call.carrier_shift = unrounded("carrier_shift", carrier_shift);
  call.hold = hold;
}

void LayerForm::set_steps(ops::Call& call, const Buffers& buffers, const at::Tensor& log_dt,
                          const at::Tensor& steps, double rate) {
  call.dynamics = ops::Dynamics::decays;
  call.decays = steps.dim() == 2 ? steps.unsqueeze(2) : steps;
  call.log_dt = log_dt.defined() ? unrounded("log_dt", log_dt) : buffers.dt.log();
  if (rate != 1) call.log_dt = ops::to_precise(call.log_dt).add(std::log(rate));
  call.size = buffers.B.size(-1);
}

}  // namespace lagssm::detail
