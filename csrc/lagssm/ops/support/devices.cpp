#include "lagssm/ops/support/devices.h"

#include <ATen/ops/ones.h>

#include <atomic>

#include "lagssm/ops/support/plain.h"

namespace lagssm::ops {
namespace {

bool computes_in_float64(at::Device device) {
  const OutsideAnyMode outside;
  try {
    return at::ones({1}, at::dtype(at::kDouble).device(device)).scalar_type() == at::kDouble;
  } catch (const std::exception&) {
    return false;
  }
}

}  // namespace

bool has_float64(at::Device device) {
  if (device.is_cpu() || device.is_cuda() || device.is_meta()) return true;
  if (device.is_mps()) return false;
  static std::array<std::atomic<std::optional<bool>>, c10::COMPILE_TIME_MAX_DEVICE_TYPES> known;
  std::atomic<std::optional<bool>>& answer = known.at(static_cast<size_t>(device.type()));
  if (!answer.load()) answer = computes_in_float64(device);
  return answer.load() == true;
}

Results by_way_of_the_cpu(Results (*forward)(const Operands&, Request), const Operands& x,
                          Request request) {
  const auto moved = [](const at::Tensor& tensor, at::Device device) {
    return tensor.defined() ? tensor.to(device) : tensor;
  };
  Operands copies = x;
  for (const auto member : kFloats) copies.*member = moved(x.*member, at::kCPU);
  copies.lengths = moved(x.lengths, at::kCPU);
  copies.resets = moved(x.resets, at::kCPU);
  const Results results = forward(copies, request);
  const at::Device home = x.u.device();
  return {moved(results.y, home), moved(results.state, home), moved(results.states, home)};
}

}  // namespace lagssm::ops
