// An LV2 plug-in that plays a model's file. Until it has one, it passes the sound through.
#include <lv2/atom/forge.h>
#include <lv2/atom/util.h>
#include <lv2/core/lv2_util.h>
#include <lv2/log/logger.h>
#include <lv2/patch/patch.h>
#include <lv2/state/state.h>

#include <cstring>
#include <mutex>
#include <string_view>

#include "loader.h"

namespace {

constexpr const char* kUri = "urn:lagssm:amp";
enum Port : uint8_t { kControl, kNotify, kIn, kOut, kOversample, kLatency, kFirstKnob };
constexpr size_t kKnobs = 8;

template <typename T>
T* feature(const LV2_Feature* const* features, const char* uri) {
  return static_cast<T*>(lv2_features_data(features, uri));
}

// The host's path for a project, or the other way round. `convert` allocates.
template <typename Convert>
std::string converted(const std::string& path, const LV2_Feature* const* features,
                      Convert convert) {
  const auto* paths = feature<LV2_State_Map_Path>(features, LV2_STATE__mapPath);
  char* const text = paths ? (paths->*convert)(paths->handle, path.c_str()) : nullptr;
  if (!text) return path;
  std::string result = text;
  const auto* freeing = feature<LV2_State_Free_Path>(features, LV2_STATE__freePath);
  freeing ? freeing->free_path(freeing->handle, text) : std::free(text);
  return result;
}

class Plugin {
 public:
  Plugin(double rate, LV2_URID_Map* map, const LV2_Feature* const* features)
      : rate_(rate),
        model_(map->map(map->handle, "urn:lagssm:amp#model")),
        about_(map->map(map->handle, "urn:lagssm:amp#about")),
        get_(map->map(map->handle, LV2_PATCH__Get)),
        set_(map->map(map->handle, LV2_PATCH__Set)),
        property_(map->map(map->handle, LV2_PATCH__property)),
        value_(map->map(map->handle, LV2_PATCH__value)),
        changed_(map->map(map->handle, LV2_STATE__StateChanged)) {
    lv2_atom_forge_init(&forge_, map);
    lv2_log_logger_init(&logger_, map, feature<LV2_Log_Log>(features, LV2_LOG__log));
  }

  void connect(uint32_t port, void* data) {
    if (port < kFirstKnob) {
      ports_[port] = data;
    } else if (port < kFirstKnob + kKnobs) {
      knobs_[port - kFirstKnob] = static_cast<const float*>(data);
    }
  }

  void activate() {
    if (amp_) amp_->rest();
  }

  void run(uint32_t count) noexcept {
    if (const auto* events = static_cast<const LV2_Atom_Sequence*>(ports_[kControl])) {
      LV2_ATOM_SEQUENCE_FOREACH(events, event) receive(event->body);
    }
    const Amp* const before = amp_.get();
    must_notify_ |= loader_.poll(amp_);  // after a failure too, of the model that still plays
    notify(amp_.get() != before);
    size_t latency = 0;
    if (amp_) {
      latency = amp_->play(floats(kIn), floats(kOut), count, *floats(kOversample), knobs_);
    } else {
      std::memmove(floats(kOut), floats(kIn), count * sizeof(float));
    }
    if (floats(kLatency)) *floats(kLatency) = static_cast<float>(latency);
  }

  LV2_State_Status save(LV2_State_Store_Function store, LV2_State_Handle handle,
                        const LV2_Feature* const* features) {
    const std::scoped_lock lock(mutex_);
    if (path_.empty()) return LV2_STATE_SUCCESS;
    const std::string path = converted(path_, features, &LV2_State_Map_Path::abstract_path);
    return store(handle, model_, path.c_str(), path.size() + 1, forge_.Path,
                 LV2_STATE_IS_POD | LV2_STATE_IS_PORTABLE);
  }

  // Never during `run`. The path of a missing file is kept, so that saving again does not lose it.
  LV2_State_Status restore(LV2_State_Retrieve_Function retrieve, LV2_State_Handle handle,
                           const LV2_Feature* const* features) {
    size_t size = 0;
    uint32_t type = 0;
    uint32_t flags = 0;
    const auto* text = static_cast<const char*>(retrieve(handle, model_, &size, &type, &flags));
    if (text && type != forge_.Path) return LV2_STATE_ERR_BAD_TYPE;
    std::string path(text ? text : "", text ? strnlen(text, size) : 0);
    if (!path.empty()) path = converted(path, features, &LV2_State_Map_Path::absolute_path);
    loader_.cancel();
    remember(path);
    amp_ = path.empty() ? nullptr : loaded(path.c_str());
    must_notify_ = true;
    return amp_ || path.empty() ? LV2_STATE_SUCCESS : LV2_STATE_ERR_UNKNOWN;
  }

 private:
  float* floats(Port port) const { return static_cast<float*>(ports_[port]); }

  std::unique_ptr<Amp> loaded(const char* path) try {
    auto amp = std::make_unique<Amp>(path, rate_);
    remember(path);
    return amp;
  } catch (const std::exception& error) {
    lv2_log_error(&logger_, "lagssm cannot play %s: %s\n", path, error.what());
    return nullptr;
  }

  void remember(const std::string& path) {
    const std::scoped_lock lock(mutex_);
    path_ = path;
  }

  void receive(const LV2_Atom& atom) noexcept {
    if (!lv2_atom_forge_is_object_type(&forge_, atom.type)) return;
    const auto* object = reinterpret_cast<const LV2_Atom_Object*>(&atom);
    must_notify_ |= object->body.otype == get_;
    const LV2_Atom_URID* property = nullptr;
    const LV2_Atom* value = nullptr;
    lv2_atom_object_get(object, property_, &property, value_, &value, 0);
    if (object->body.otype == set_ && property && property->body == model_ && value &&
        value->type == forge_.Path)
      loader_.ask({static_cast<const char*>(LV2_ATOM_BODY_CONST(value)), value->size});
  }

  void notify(bool has_changed) noexcept {
    auto* const port = static_cast<LV2_Atom_Sequence*>(ports_[kNotify]);
    if (!port) return;
    size_t room = port->atom.size;
    lv2_atom_forge_set_buffer(&forge_, reinterpret_cast<uint8_t*>(port), room);
    LV2_Atom_Forge_Frame events;
    if (lv2_atom_forge_sequence_head(&forge_, &events, 0) == 0) return;
    const auto send = [&](LV2_URID kind, LV2_URID key, LV2_URID type, const std::string& text) {
      constexpr size_t kWrapping = 96;
      if (room < text.size() + kWrapping) return;
      room -= text.size() + kWrapping;
      LV2_Atom_Forge_Frame object;
      lv2_atom_forge_frame_time(&forge_, 0);
      lv2_atom_forge_object(&forge_, &object, 0, kind);
      if (key != 0) {
        lv2_atom_forge_key(&forge_, property_);
        lv2_atom_forge_urid(&forge_, key);
        lv2_atom_forge_key(&forge_, value_);
        lv2_atom_forge_typed_string(&forge_, type, text.c_str(),
                                    static_cast<uint32_t>(text.size()));
      }
      lv2_atom_forge_pop(&forge_, &object);
    };
    if (must_notify_ && amp_) {
      send(set_, model_, forge_.Path, amp_->path());
      send(set_, about_, forge_.String, amp_->description());
    }
    if (has_changed) send(changed_, 0, 0, {});
    must_notify_ = false;
    lv2_atom_forge_pop(&forge_, &events);
  }

  double rate_;
  LV2_URID model_, about_, get_, set_, property_, value_, changed_;
  LV2_Atom_Forge forge_{};
  LV2_Log_Logger logger_{};
  std::array<void*, kFirstKnob> ports_{};
  std::array<const float*, kKnobs> knobs_{};
  std::unique_ptr<Amp> amp_;
  bool must_notify_ = false;
  std::mutex mutex_;  // for `path_`, which the audio thread never touches
  std::string path_;
  Loader loader_{[this](const char* path) { return loaded(path); }};
};

Plugin& self(LV2_Handle handle) { return *static_cast<Plugin*>(handle); }

constexpr LV2_State_Interface kState{
    [](LV2_Handle plugin, LV2_State_Store_Function store, LV2_State_Handle handle, uint32_t,
       const LV2_Feature* const* features) { return self(plugin).save(store, handle, features); },
    [](LV2_Handle plugin, LV2_State_Retrieve_Function retrieve, LV2_State_Handle handle, uint32_t,
       const LV2_Feature* const* features) {
      return self(plugin).restore(retrieve, handle, features);
    }};

constexpr LV2_Descriptor kDescriptor{
    kUri,
    [](const LV2_Descriptor*, double rate, const char*, const LV2_Feature* const* features) {
      auto* const map = feature<LV2_URID_Map>(features, LV2_URID__map);
      return LV2_Handle{map ? new (std::nothrow) Plugin(rate, map, features) : nullptr};
    },
    [](LV2_Handle plugin, uint32_t port, void* data) { self(plugin).connect(port, data); },
    [](LV2_Handle plugin) { self(plugin).activate(); },
    [](LV2_Handle plugin, uint32_t count) { self(plugin).run(count); },
    nullptr,
    [](LV2_Handle plugin) { delete &self(plugin); },
    [](const char* uri) -> const void* {
      return std::string_view(uri) == LV2_STATE__interface ? &kState : nullptr;
    }};

}  // namespace

LV2_SYMBOL_EXPORT const LV2_Descriptor* lv2_descriptor(uint32_t index) {
  return index == 0 ? &kDescriptor : nullptr;
}
