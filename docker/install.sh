#!/usr/bin/env bash
# Installs fdrom on Debian or Ubuntu, from the system's packages and PyPI. Shared by make and the Dockerfile.
#
#   install.sh system      the system packages (uses sudo when not root)
#   install.sh stack       system, then PETSc, SLEPc and Firedrake, cached under $FDROM_CACHE
#   install.sh env VENV    stack, then a virtual environment with this checkout installed in it
#
# FDROM_CACHE    where the stack lives (default ~/.cache/fdrom)
# FDROM_EXTRAS   the extras that "env" installs (default ipopt,irksome,paraview,dev)
# PYTHON         the interpreter to build on (default: the system's own if it is new enough, or else python3)
set -euo pipefail

petsc=3.26.0
firedrake=2026.10.0
recipe=1  # Raise this when a change to the steps below must rebuild cached stacks.

packages=(
    build-essential gfortran pkg-config patchelf cmake ninja-build git python3-dev python3-venv
    openmpi-bin libopenmpi-dev libopenblas-dev libhdf5-openmpi-dev zlib1g-dev
    libmumps-dev libscalapack-openmpi-dev libptscotch-dev libsuitesparse-dev coinor-libipopt-dev
)
if [[ $(uname -m) == x86_64 ]]; then
    packages+=(libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libxrender1)  # for PyPI's Gmsh
else
    packages+=(gmsh)  # PyPI has no Gmsh for this processor
fi

say() { printf '[%4d s] %s\n' "$SECONDS" "$*"; }
fail() { echo "install.sh: $*" >&2; exit 2; }

install_system() {
    command -v dpkg-query >/dev/null ||
        fail "this needs Debian or Ubuntu. Elsewhere, install Firedrake with SLEPc, then run: pip install ."
    local missing=() package sudo=()
    for package in "${packages[@]}"; do
        [[ $(dpkg-query -W -f '${db:Status-Status}\n' "$package" 2>/dev/null) == installed* ]] || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    if ((EUID != 0)); then
        command -v sudo >/dev/null || fail "there is no sudo. As root, run: apt-get install ${missing[*]}"
        sudo=(sudo)
    fi
    say "installing system packages: ${missing[*]}"
    "${sudo[@]}" apt-get update -qq
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# step NAME DESCRIPTION COMMAND...: runs once per stack, so that a stopped build resumes.
step() {
    local name=$1 description=$2
    shift 2
    [[ -e $stack/steps/$name.done ]] && return 0
    say "$description"
    if ! "$@" >"$stack/steps/$name.log" 2>&1; then
        tail -n 30 "$stack/steps/$name.log" >&2
        fail "failed while $description. The whole log is $stack/steps/$name.log"
    fi
    touch "$stack/steps/$name.done"
}

# Without isolation, every later package links against this one PETSc instead of building its own.
# Without pip's cache, no wheel that was linked against another stack comes back.
build() { pip install --no-build-isolation --no-cache-dir "$@"; }

build_petsc() {
    local hdf5 jobs options
    jobs=$(env -u OMP_NUM_THREADS nproc)  # nproc would obey that variable
    hdf5=/usr/lib/$(gcc -print-multiarch)/hdf5/openmpi
    options=(
        --with-fortran-bindings=0 --with-x=0 "--with-make-np=$jobs"
        --COPTFLAGS=-O2 --CXXOPTFLAGS=-O2 --FOPTFLAGS=-O2 --with-blaslapack-lib=-lopenblas --with-zlib
        --with-hdf5-include=/usr/include/hdf5/openmpi "--with-hdf5-lib=[$hdf5/libhdf5_hl.so,$hdf5/libhdf5.so]"
        --with-scalapack-lib=-lscalapack-openmpi
        --with-ptscotch-include=/usr/include/scotch
        "--with-ptscotch-lib=[libptesmumps.so,libptscotch.so,libptscotcherr.so,libscotch.so]"
        --with-mumps-include=/usr/include
        "--with-mumps-lib=[libdmumps.so,libzmumps.so,libsmumps.so,libcmumps.so,libmumps_common.so,libpord.so]"
        --with-suitesparse-include=/usr/include/suitesparse
        "--with-suitesparse-lib=[libspqr.so,libumfpack.so,libamd.so,libcholmod.so,libklu.so]"
    )
    PETSC_CONFIGURE_OPTIONS="${options[*]}" build "petsc==$petsc"
}

is_new_enough() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; }

install_stack() {
    install_system
    local python=python3 version beside
    # The system's is built with profile-guided optimization, and compiles forms a fifth sooner than pyenv's.
    is_new_enough /usr/bin/python3 && python=/usr/bin/python3
    python=${PYTHON:-$python}
    is_new_enough "$python" || fail "Python 3.11 or newer is needed; set PYTHON"
    version=$("$python" -c 'import sys; print("%d.%d" % sys.version_info[:2])')
    stack=${FDROM_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/fdrom}
    stack+=/stack$recipe-petsc$petsc-firedrake$firedrake-python$version-$(uname -m)
    mkdir -p "$stack/steps" 2>/dev/null || fail "cannot write to $stack; set FDROM_CACHE"
    [[ -e $stack/steps/check.done ]] && { say "using the stack in $stack"; return 0; }

    exec 9>"$stack/steps/lock"
    flock -n 9 || { say "waiting for another build of this stack"; flock 9; }
    say "building the stack in $stack (about 15 minutes on two cores; run again to resume)"
    step venv "creating its environment" "$python" -m venv "$stack"
    local -x PATH=$stack/bin:$PATH OMP_NUM_THREADS=1 OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
    step tools "installing build tools" pip install -U pip setuptools wheel Cython numpy pkgconfig pybind11 mpi4py
    step petsc "compiling PETSc, the longest step" build_petsc

    # Two jobs at a time; the thin Cython wrappers compile much sooner at -O1.
    local -x CFLAGS="-O1 -g0"
    step petsc4py "compiling petsc4py" build "petsc4py==$petsc" & beside=$!
    CC=mpicc HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi step h5py "compiling h5py" build --no-binary h5py h5py
    step helpers "installing Firedrake's helpers" \
        pip install libsupermesh firedrake-rtree rtree petsctools loopy "islpy<2026.2"
    wait "$beside"
    {
        CFLAGS="" step slepc "compiling SLEPc" build "slepc==$petsc"
        step slepc4py "compiling slepc4py" build "slepc4py==$petsc"
    } & beside=$!
    CFLAGS="-O2 -g0" step firedrake "compiling Firedrake" build "firedrake==$firedrake"
    wait "$beside"
    step check "checking the stack" python -c "import firedrake, slepc4py.SLEPc"
    exec 9>&-
}

install_env() {
    local venv=$1 root extras=${FDROM_EXTRAS:-ipopt,irksome,paraview,dev} wanted
    root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
    install_stack
    wanted="$stack $root $extras $(cat "$root/setup.cfg" "$root/pyproject.toml" | cksum)"
    if [[ $(cat "$venv/installed" 2>/dev/null) != "$wanted" ]]; then
        say "installing fdrom into $venv"
        # A thin environment that sees the stack's packages, so that checkouts can share one stack.
        rm -f "$venv"/bin/python*  # venv would keep its links to another stack's interpreter
        "$stack/bin/python" -m venv "$venv"
        local site='import sysconfig; print(sysconfig.get_path("purelib"))'
        "$stack/bin/python" -c "$site" >"$("$venv/bin/python" -c "$site")/fdrom-stack.pth"
        "$venv/bin/python" -m pip install -q --disable-pip-version-check -e "${root}[$extras]"
        echo "$wanted" >"$venv/installed"
    fi
    say "ready: $venv/bin/fdrom"
}

case ${1:-} in
    system) install_system ;;
    stack) install_stack ;;
    env) install_env "${2:?usage: install.sh env VENV}" ;;
    *) fail "usage: install.sh system | stack | env VENV" ;;
esac
