#include "lagssm/ops/cache/cache.h"

#include <ATen/EmptyTensor.h>

#include <list>
#include <map>

#ifdef __GLIBC__
#include <malloc.h>
#endif

#include "lagssm/cpu/support/snapshot.h"
#include "lagssm/lock.h"
#include "lagssm/ops/support/plain.h"
#include "lagssm/ops/support/views.h"

namespace lagssm::ops {
namespace {

constexpr int64_t kCacheBytes = int64_t{512} << 20;
constexpr size_t kCacheEntries = 1024;

// A tensor that an entry was looked up with. It does not keep the tensor alive.
struct Owner {
  explicit Owner(const at::Tensor& tensor)
      : storage(tensor.storage().getWeakStorageImpl()), offset(tensor.storage_offset()) {}

  bool operator==(const Owner&) const = default;

  c10::weak_intrusive_ptr<c10::StorageImpl> storage;
  int64_t offset;
};

}  // namespace

struct Cached::Entry {
  struct Item {
    std::shared_ptr<const void> value;
    int64_t bytes;
  };

  // The copies are in use while a backward pass that saved them is pending.
  bool is_wanted() const { return !owners.empty() || copies[0].storage().use_count() > 1; }

  uint64_t number;  // never used again
  uint64_t parent;  // the number of the entry that `with` was called on, or 0
  size_t fingerprint;
  std::vector<at::Tensor> copies{};
  std::vector<cpu::Snapshot> snapshots{};  // of the copies

  // The rest is guarded by the Lock.
  std::vector<Owner> owners{};
  std::map<std::tuple<std::type_index, int64_t, int64_t>, Item> items{};  // by type, form and part
  int64_t bytes = 0;
};

namespace {

using Entries = std::list<std::shared_ptr<Cached::Entry>>;

// The most recently used first. Never destroyed, since a static layer may be destroyed later.
Entries& cache_entries() {
  static auto* const entries = new Entries;
  return *entries;
}

// What has left the cache. Freeing a tensor can call Python, so this must outlive the Lock.
struct Dropped {
  Entries entries;
  std::vector<Owner> owners;
  std::vector<std::shared_ptr<const void>> items;
};

// Drops the owners that are gone or for which `has_left(entry, owner)`, then unwanted entries.
template <typename Predicate>
void sweep_cache(Dropped& dropped, const Predicate& has_left) {
  Entries& entries = cache_entries();
  for (auto next = entries.begin(); next != entries.end();) {
    const auto entry = next++;
    std::erase_if((*entry)->owners, [&](const Owner& owner) {
      if (!owner.storage.expired() && !has_left(**entry, owner)) return false;
      dropped.owners.push_back(owner);
      return true;
    });
    if (!(*entry)->is_wanted()) dropped.entries.splice(dropped.entries.end(), entries, entry);
  }
}

std::string_view bytes_of(const at::Tensor& packed) {
  if (!packed.defined()) return {};
  return {static_cast<const char*>(packed.const_data_ptr()), packed.nbytes()};
}

bool has_content(const Cached::Entry& entry, at::TensorList weights) {
  for (size_t i = 0; i < weights.size(); ++i) {
    const at::Tensor& copy = entry.copies[i];
    if (weights[i].dtype() != copy.dtype() || weights[i].sizes() != copy.sizes()) return false;
    const std::string_view bytes = bytes_of(weights[i]);
    const bool is_the_copy = bytes.data() == bytes_of(copy).data();
    if (!is_the_copy && !entry.snapshots[i].matches(bytes, torch_threads())) return false;
  }
  return true;
}

std::shared_ptr<Cached::Entry> find_entry(at::TensorList weights, uint64_t parent) {
  // Of the first few bytes, which spares most entries a full comparison.
  const size_t fingerprint = std::hash<std::string_view>()(bytes_of(weights[0]).substr(0, 32));
  c10::SmallVector<std::shared_ptr<Cached::Entry>> candidates;
  {
    const Lock lock;
    for (const auto& entry : cache_entries()) {
      if (entry->fingerprint == fingerprint && entry->parent == parent) candidates.push_back(entry);
    }
  }
  for (const auto& entry : candidates) {
    if (entry->copies.size() == weights.size() && has_content(*entry, weights)) return entry;
  }
  static std::atomic<uint64_t> count = 0;
  auto entry = std::make_shared<Cached::Entry>(Cached::Entry{++count, parent, fingerprint});
  const OutsideAnyMode outside;
  for (const at::Tensor& weight : weights) {
    at::Tensor& copy = entry->copies.emplace_back();
    if (weight.defined()) {
      copy = at::detail::empty_cpu(weight.sizes(), weight.scalar_type());
      bytes_of(weight).copy(static_cast<char*>(copy.mutable_data_ptr()), copy.nbytes());
    }
    entry->snapshots.emplace_back(bytes_of(copy));
    entry->bytes += std::ssize(bytes_of(copy));
  }
  return entry;
}

// Drops the least recently used entries that no call is using. Returns whether that was enough.
bool trim_cache(Dropped& dropped) {
  Entries& entries = cache_entries();
  int64_t total = 0;
  for (const auto& entry : entries) total += entry->bytes;
  for (auto end = entries.end(); end != entries.begin();) {
    if (total <= kCacheBytes && entries.size() <= kCacheEntries) return true;
    const auto entry = std::prev(end);
    if (entry->use_count() > 1) {
      end = entry;
    } else {
      total -= (*entry)->bytes;
      dropped.entries.splice(dropped.entries.end(), entries, entry);
    }
  }
  return total <= kCacheBytes;
}

}  // namespace

Cached::Cached(at::TensorList weights, const Cached* parent) : first_weight_(weights[0]) {
  c10::SmallVector<at::Tensor> packed;
  for (const at::Tensor& weight : weights)
    packed.push_back(weight.defined() ? weight.contiguous() : weight);
  entry_ = find_entry(packed, parent != nullptr ? parent->entry_->number : 0);

  // The parent's tensor owns the entry too, since pruning makes a new C or log_dt for each call.
  c10::SmallVector<Owner, 2> owners;
  if (!first_weight_.is_alias_of(copy(0))) owners.emplace_back(first_weight_);
  if (parent != nullptr) owners.emplace_back(parent->first_weight_);
  const auto is_among = [](const auto& list, const Owner& owner) {
    return std::ranges::find(list, owner) != list.end();
  };
  Dropped dropped;
  const Lock lock;
  for (const Owner& owner : owners) {
    if (!is_among(entry_->owners, owner)) entry_->owners.push_back(owner);
  }
  const bool is_new = cache_entries().remove(entry_) == 0;
  cache_entries().push_front(entry_);
  sweep_cache(dropped, [&](const Entry& entry, const Owner& owner) {
    // Any other entry of these tensors has the values that they held before.
    return &entry != entry_.get() && (entry.parent == 0) == (parent == nullptr) &&
           is_among(owners, owner);
  });
  if (is_new) trim_cache(dropped);
}

const at::Tensor& Cached::copy(size_t index) const { return entry_->copies.at(index); }

std::shared_ptr<const void> Cached::find_item(std::type_index type, Variant variant) const {
  const Lock lock;
  const auto found = entry_->items.find({type, variant.form, variant.part});
  return found != entry_->items.end() ? found->second.value : nullptr;
}

void Cached::store_item(std::type_index type, Variant variant, std::shared_ptr<const void> item,
                        int64_t bytes) const {
  Dropped dropped;
  const Lock lock;
  const Entry::Item stored{std::move(item), bytes};
  if (entry_->items.try_emplace({type, variant.form, variant.part}, stored).second)
    entry_->bytes += bytes;
  if (trim_cache(dropped)) return;
  // One call may need an item of each type, so only this type's other forms make room.
  std::erase_if(entry_->items, [&](const auto& each) {
    if (std::get<0>(each.first) != type || std::get<1>(each.first) == variant.form) return false;
    entry_->bytes -= each.second.bytes;
    dropped.items.push_back(each.second.value);
    return true;
  });
}

TensorPair unchanging_copies(const at::Tensor& A, const at::Tensor& B) {
  const OutsideAnyMode outside;
  if (!A.is_cpu() || !B.is_cpu()) return {A, B};
  const Cached cached({A, B});
  return {cached.copy(0).variable_data(), cached.copy(1).variable_data()};
}

at::Tensor unchanging_copy(const at::Tensor& weight) {
  const OutsideAnyMode outside;
  return weight.is_cpu() ? Cached(weight).copy(0).variable_data() : weight;
}

void release_cached(const at::Tensor& weight) {
  if (const auto release = release_on_devices.load()) release(weight);
  int64_t freed = 0;
  for (bool goes_on = true; goes_on;) {  // an entry's items may own other entries
    Dropped dropped;
    const Lock lock;
    sweep_cache(dropped, [&](const Cached::Entry& /*entry*/, const Owner& owner) {
      return weight.defined() && owner == Owner(weight);
    });
    for (const auto& entry : dropped.entries) freed += entry->bytes;
    goes_on = !dropped.entries.empty();
  }
#ifdef __GLIBC__
  constexpr int64_t kWorthReturning = int64_t{8} << 20;
  if (freed > kWorthReturning) malloc_trim(0);  // glibc would keep the memory in its heap
#endif
}

}  // namespace lagssm::ops
