Name: rowcast_@MAJOR@
Version: @VERSION@
Release: 1
Summary: @SUMMARY@
License: PostgreSQL
Packager: @MAINTAINER@
AutoReqProv: no
Requires: postgresql@MAJOR@-server >= @OLDEST_RELEASE@
Requires: glibc >= 2.@GLIBC_MINOR@
Requires: libgcc

%global debug_package %{nil}
%global _build_id_links none
%global __os_install_post %{nil}

%description
@DESCRIPTION@

%install
mkdir -p %{buildroot}
cp -R %{_sourcedir}/usr %{buildroot}

%files
/usr/pgsql-@MAJOR@/lib/rowcast.so
/usr/pgsql-@MAJOR@/share/extension/rowcast*
%license /usr/share/licenses/rowcast_@MAJOR@
