# Defines pinfold::pinfold and pinfold::static, for find_package and FetchContent alike.
# Further arguments, such as GLOBAL, go to add_library.
function(pinfold_import library_dir include_dir soname)
  add_library(pinfold::pinfold SHARED IMPORTED ${ARGN})
  set_target_properties(pinfold::pinfold PROPERTIES
    IMPORTED_LOCATION "${library_dir}/libpinfold.so"
    IMPORTED_SONAME "${soname}"
    INTERFACE_INCLUDE_DIRECTORIES "${include_dir}")

  add_library(pinfold::static STATIC IMPORTED ${ARGN})
  set_target_properties(pinfold::static PROPERTIES
    IMPORTED_LOCATION "${library_dir}/libpinfold.a"
    INTERFACE_INCLUDE_DIRECTORIES "${include_dir}"
    INTERFACE_LINK_LIBRARIES "pthread;dl;m")
endfunction()
