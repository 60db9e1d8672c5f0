# What differs between ELF and Mach-O, for the build and for the installed package alike.

if(APPLE)
  set(LAGSSM_ORIGIN "@loader_path")
else()
  set(LAGSSM_ORIGIN "$ORIGIN")
endif()

# A program that calls the operators only by name must not drop the library. Apple's linker keeps it.
function(lagssm_keep_linked target file)
  if(NOT APPLE)
    target_link_options(${target} INTERFACE "LINKER:--push-state,--no-as-needed,${file},--pop-state")
  endif()
endfunction()
