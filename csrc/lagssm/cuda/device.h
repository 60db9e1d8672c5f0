// All that the host's code asks of CUDA, beside launches. tests/cpp/emulation has a stand-in.
#pragma once

#include <c10/core/Device.h>

#include <functional>
#include <memory>
#include <string>

#include "lagssm/cuda/launch.h"

namespace lagssm::cuda {

/// The number of the graph that the stream is being captured into, or 0.
uint64_t capture_of(Stream stream);

/// Expires once that graph is destroyed, and its replays have ended.
std::weak_ptr<void> lifetime_of_graph(Stream stream);

/// Runs `work` on a thread of its own, with `device` current, and waits for it. That thread has
/// none of the caller's modes, hooks and memory pools, and may wait for the device.
void run_aside(c10::Device device, const std::function<void()>& work);

/// Memory from torch's allocator that may outlive the call, or null if there is none. It is for use
/// on `stream`, or while that is being captured, by its graph. For a graph every byte is 0xFF.
std::shared_ptr<void> allocate_kept(c10::Device device, Stream stream, size_t bytes);

int multiprocessors_of(c10::Device device);

/// The card's name and the versions of CUDA, for a report.
std::string describe(c10::Device device);

}  // namespace lagssm::cuda
