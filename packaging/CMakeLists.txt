include(GNUInstallDirs)

# Without this, the umask of whoever builds decides who can enter the folders. CPack follows it too.
set(CMAKE_INSTALL_DEFAULT_DIRECTORY_PERMISSIONS
  OWNER_READ OWNER_WRITE OWNER_EXECUTE GROUP_READ GROUP_EXECUTE WORLD_READ WORLD_EXECUTE)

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
set(CPACK_DEBIAN_PACKAGE_DESCRIPTION "firn-server serves strings over the Redis protocol, and firn-snapshot builds and reads its files.")
set(CPACK_DEBIAN_PACKAGE_CONTROL_EXTRA
  ${CMAKE_CURRENT_SOURCE_DIR}/conffiles ${CMAKE_CURRENT_SOURCE_DIR}/postinst ${CMAKE_CURRENT_SOURCE_DIR}/prerm)
set(CPACK_DEBIAN_PACKAGE_CONTROL_STRICT_PERMISSION ON)
include(CPack)
