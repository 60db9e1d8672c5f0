// The one cache of what follows from weights on the CPU: the kernels' tables, the portable form's,
// and the matrices of learned timescales.
//
// It is keyed by content. Each lookup compares the weights with a copy, byte for byte, so no edit
// can leave an item stale, and equal layers share their items. Version counters would be cheaper,
// but miss edits through `.data` and NumPy.
//
// An entry lasts while a tensor that it was looked up with is alive and has not shown other values.
// Beyond 512 MB or 1,024 entries, the least recently used go sooner.
#pragma once

#include <typeindex>

#include "lagssm/ops/ops.h"

namespace lagssm::ops {

/// Tells apart an entry's items of one type.
struct Variant {
  int64_t form = 0;  ///< such as a chunk's length; a full cache drops the forms not in use
  int64_t part = 0;  ///< such as a timescale
};

/// A handle on the entry for some weights.
class Cached {
 public:
  /// Finds the entry with these values, or adds one. They are plain CPU tensors, or undefined.
  explicit Cached(at::TensorList weights) : Cached(weights, nullptr) {}

  /// The entry for what follows from this one's weights and from `more`.
  Cached with(at::TensorList more) const { return {more, this}; }

  /// The entry's contiguous copy of a weight. Nobody may write to it.
  const at::Tensor& copy(size_t index) const;

  /// Null if there is none yet.
  template <typename Item>
  std::shared_ptr<const Item> find(Variant variant = {}) const {
    return std::static_pointer_cast<const Item>(find_item(typeid(Item), variant));
  }

  /// The item, which `build()` returns if there is none yet. A large one has a method `bytes()`.
  template <typename Item, typename Build>
  std::shared_ptr<const Item> get(Variant variant, const Build& build) const {
    if (auto known = find<Item>(variant)) return known;
    auto item = std::make_shared<const Item>(build());
    int64_t bytes = sizeof(Item);
    if constexpr (requires { item->bytes(); }) bytes = item->bytes();
    store_item(typeid(Item), variant, item, bytes);
    return item;
  }

  struct Entry;

 private:
  Cached(at::TensorList weights, const Cached* parent);
  std::shared_ptr<const void> find_item(std::type_index type, Variant variant) const;
  void store_item(std::type_index type, Variant variant, std::shared_ptr<const void> item,
                  int64_t bytes) const;

  std::shared_ptr<Entry> entry_;
  at::Tensor first_weight_;
};

/// On the CPU, the cache's copies of A and B, which no later edit reaches. On other devices, where
/// a copy would be a launch, the tensors themselves.
TensorPair unchanging_copies(const at::Tensor& A, const at::Tensor& B);
at::Tensor unchanging_copy(const at::Tensor& weight);

/// Frees now what is cached for `weight` alone, and for tensors that are gone. It may be undefined.
void release_cached(const at::Tensor& weight);

/// Does the same for a device's own cache. It is set when that cache is first used.
inline std::atomic<void (*)(const at::Tensor&)> release_on_devices = nullptr;

}  // namespace lagssm::ops
