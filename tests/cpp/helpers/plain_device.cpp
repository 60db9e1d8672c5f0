// A device that stands in for Apple's: lagssm has no kernel for it, and it has no float64. Its
// memory is the host's, and ATen's CPU kernels do its work. With PLAIN_FLOAT64 set it has float64,
// and so stands in for a GPU; `plain::waits` then counts what would make the host wait for one.
#include <ATen/EmptyTensor.h>
#include <ATen/detail/PrivateUse1HooksInterface.h>
#include <ATen/native/CPUFallback.h>
#include <ATen/ops/_reshape_alias_native.h>
#include <ATen/ops/as_strided_native.h>
#include <ATen/ops/from_blob.h>
#include <ATen/ops/view_native.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>
#include <c10/util/ScopeExit.h>
#include <c10/util/strides.h>
#include <torch/library.h>

#include <cstring>

namespace {

constexpr auto kType = c10::DeviceType::PrivateUse1;

int64_t waits = 0;
int64_t launches = 0;
thread_local int fallback_depth = 0;

struct HostAllocator final : at::Allocator {
  at::DataPtr allocate(size_t bytes) override {
    void* const data = std::malloc(bytes);
    return {data, data, &std::free, at::Device(kType, 0)};
  }
  void copy_data(void* to, const void* from, size_t bytes) const override {
    std::memcpy(to, from, bytes);
  }
} allocator;

struct OneDevice final : c10::impl::NoOpDeviceGuardImpl<kType> {
  at::Device exchangeDevice(at::Device /*device*/) const override { return getDevice(); }
  at::Device getDevice() const override { return {kType, 0}; }
  c10::Stream getStream(at::Device /*device*/) const noexcept override {
    return c10::Stream(c10::Stream::DEFAULT, getDevice());
  }
};

struct Hooks final : at::PrivateUse1HooksInterface {
  bool hasPrimaryContext(c10::DeviceIndex /*index*/) const override { return true; }
  bool isBuilt() const override { return true; }
  bool isAvailable() const override { return true; }
};

at::Tensor empty_strided(at::IntArrayRef sizes, at::IntArrayRef strides,
                         std::optional<at::ScalarType> dtype, std::optional<at::Layout> /*layout*/,
                         std::optional<at::Device> /*device*/, std::optional<bool> /*pinned*/) {
  TORCH_CHECK_TYPE(dtype != at::kDouble || std::getenv("PLAIN_FLOAT64") != nullptr,
                   "this device has no float64");
  return at::detail::empty_strided_generic(sizes, strides, &allocator,
                                           c10::DispatchKeySet(c10::DispatchKey::PrivateUse1),
                                           c10::dtype_or_default(dtype));
}

at::Tensor empty(at::IntArrayRef sizes, std::optional<at::ScalarType> dtype,
                 std::optional<at::Layout> /*layout*/, std::optional<at::Device> /*device*/,
                 std::optional<bool> /*pinned*/, std::optional<at::MemoryFormat> /*format*/) {
  return empty_strided(sizes, c10::contiguous_strides(sizes), dtype, {}, {}, {});
}

at::Tensor on_host(const at::Tensor& tensor) {
  if (tensor.is_cpu()) return tensor;
  return at::from_blob(tensor.data_ptr(), tensor.sizes(), tensor.strides(), tensor.scalar_type());
}

at::Tensor copy_from(const at::Tensor& from, const at::Tensor& to, bool /*non_blocking*/) {
  if (fallback_depth == 0) ++(to.is_cpu() ? waits : launches);
  on_host(to).copy_(on_host(from));
  return to;
}

// For the `out` of a kernel, which starts empty.
const at::Tensor& resize(const at::Tensor& tensor, at::IntArrayRef sizes,
                         std::optional<at::MemoryFormat> /*format*/) {
  if (tensor.sizes() != sizes) {
    const at::Tensor room = empty(sizes, tensor.scalar_type(), {}, {}, {}, {});
    tensor.unsafeGetTensorImpl()->set_storage_keep_dtype(room.storage());
    tensor.unsafeGetTensorImpl()->set_sizes_and_strides(sizes, room.strides(), 0);
  }
  return tensor;  // NOLINT(bugprone-return-const-ref-from-parameter): the schema's signature
}

at::Tensor copy_from_and_resize(const at::Tensor& from, const at::Tensor& to) {
  return copy_from(from, resize(to, from.sizes(), {}), false);
}

// For copy.deepcopy.
at::Tensor& set_view(at::Tensor& tensor, at::Storage storage, int64_t offset, at::IntArrayRef sizes,
                     at::IntArrayRef strides) {
  tensor.unsafeGetTensorImpl()->set_storage_keep_dtype(std::move(storage));
  tensor.unsafeGetTensorImpl()->set_sizes_and_strides(sizes, strides, offset);
  return tensor;
}

at::Tensor& set_whole(at::Tensor& tensor, at::Storage storage) {
  const auto count = static_cast<int64_t>(storage.nbytes() / tensor.itemsize());
  return set_view(tensor, std::move(storage), 0, {count}, {1});
}

void by_the_cpu(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  for (const c10::Argument& result : op.schema().returns())
    waits += result.type()->isSubtypeOf(*c10::NumberType::get()) ||
             result.type() == c10::BoolType::get();
  launches += fallback_depth++ == 0;
  const auto leave = c10::make_scope_exit([] { --fallback_depth; });
  at::native::cpu_fallback(op, stack);
}

}  // namespace

C10_REGISTER_GUARD_IMPL(PrivateUse1, OneDevice);

TORCH_LIBRARY_IMPL(aten, PrivateUse1, library) {
  static Hooks hooks;
  at::RegisterPrivateUse1HooksInterface(&hooks);
  c10::SetAllocator(kType, &allocator);
  library.impl("set_.source_Storage", &set_whole);
  library.impl("set_.source_Storage_storage_offset", &set_view);
  library.impl("empty.memory_format", &empty);
  library.impl("empty_strided", &empty_strided);
  library.impl("resize_", &resize);
  library.impl("_copy_from", &copy_from);
  library.impl("_copy_from_and_resize", &copy_from_and_resize);
  library.impl("as_strided", &at::native::as_strided_tensorimpl);
  library.impl("_reshape_alias", &at::native::_reshape_alias);
  library.impl("view", &at::native::view);
}

TORCH_LIBRARY(plain, library) {
  library.def("waits", [] { return waits; });
  library.def("launches", [] { return launches; });
}

TORCH_LIBRARY_IMPL(_, PrivateUse1, library) {
  library.fallback(torch::CppFunction::makeFromBoxedFunction<&by_the_cpu>());
}
