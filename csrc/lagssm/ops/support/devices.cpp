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

Results by_way_of_the_cpu(ForwardFunction forward, const Call& call) {
  const auto moved = [](const at::Tensor& tensor, at::Device device) {
    return tensor.defined() ? tensor.to(device) : tensor;
  };
  Call copies = call;
  for (const auto member : kTensors) copies.*member = moved(call.*member, at::kCPU);
  const Results results = forward(copies);
  const at::Device home = call.u.device();
  return {moved(results.y, home), moved(results.state, home), moved(results.states, home)};
}

}  // namespace lagssm::ops
