#pragma once

/// The library exports only what has this mark. In lagssm::detail, that is what our own templates
/// and the Python bindings call.
#define LAGSSM_API __attribute__((visibility("default")))

/// For a member of an exported class that nothing outside calls.
#define LAGSSM_LOCAL __attribute__((visibility("hidden")))
