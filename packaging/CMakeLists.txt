include(GNUInstallDirs)

# CMake makes folders under the caller's umask, whatever permissions it is given, and 027 would keep the user
# firn out. So they are made first. Those that exist are left as they are.
install(CODE [[
  function(make_folders)
    foreach(folder ${ARGN})
      get_filename_component(folder "${folder}" ABSOLUTE BASE_DIR "${CMAKE_INSTALL_PREFIX}")
      execute_process(COMMAND sh -c "umask 022 && mkdir -p \"$0\"" "$ENV{DESTDIR}${folder}")
    endforeach()
  endfunction()]])
install(CODE "make_folders(\"${CMAKE_INSTALL_BINDIR}\" \"${CMAKE_INSTALL_MANDIR}/man1\" \"${CMAKE_INSTALL_DOCDIR}\"
  lib/systemd/system lib/sysusers.d)")

configure_file(firn.service.in firn.service @ONLY)
install(TARGETS firn-server firn-snapshot)
install(FILES firn-server.1 firn-snapshot.1 DESTINATION ${CMAKE_INSTALL_MANDIR}/man1)
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/firn.service DESTINATION lib/systemd/system)
install(FILES sysusers.conf DESTINATION lib/sysusers.d RENAME firn.conf)
install(FILES ../README.md ../LICENSE DESTINATION ${CMAKE_INSTALL_DOCDIR})
install(DIRECTORY ../docs DESTINATION ${CMAKE_INSTALL_DOCDIR} OPTIONAL)

# Installing again must not replace a configuration that has been edited.
install(CODE "
  set(folder \"${CMAKE_INSTALL_SYSCONFDIR}/firn\")
  get_filename_component(folder \"\${folder}\" ABSOLUTE BASE_DIR \"\${CMAKE_INSTALL_PREFIX}\")
  if(\"\${CMAKE_INSTALL_PREFIX}\" STREQUAL /usr)
    set(folder /etc/firn)
  endif()
  if(NOT EXISTS \"\$ENV{DESTDIR}\${folder}/firn.conf\")
    make_folders(\"\${folder}\")
    file(INSTALL \"${CMAKE_CURRENT_SOURCE_DIR}/firn.conf\" DESTINATION \"\${folder}\")
  endif()")

set(CPACK_GENERATOR DEB)
set(CPACK_SET_DESTDIR ON)
set(CPACK_STRIP_FILES ON)
set(CPACK_PACKAGE_CONTACT "The Firn authors")
set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
set(CPACK_DEBIAN_PACKAGE_SECTION database)
set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
set(CPACK_DEBIAN_PACKAGE_DEPENDS passwd)
set(CPACK_DEBIAN_PACKAGE_SUGGESTS redis-tools)
set(CPACK_DEBIAN_PACKAGE_DESCRIPTION "firn-server serves strings and collections over the Redis protocol, and firn-snapshot builds and reads its files.")
set(CPACK_DEBIAN_PACKAGE_CONTROL_EXTRA
  ${CMAKE_CURRENT_SOURCE_DIR}/conffiles ${CMAKE_CURRENT_SOURCE_DIR}/postinst ${CMAKE_CURRENT_SOURCE_DIR}/prerm)
set(CPACK_DEBIAN_PACKAGE_CONTROL_STRICT_PERMISSION ON)
include(CPack)
