#!/usr/bin/env bash
# Runs the tests of generated code on Windows, under Wine, and on ARM, under QEMU. Run it by hand,
# on x86-64 Debian 12, after a change to the code generator. It shows what is right, not how fast.
#
#     tests/platforms.sh windows|arm FOLDER [pytest's arguments]
#
# The first run fills FOLDER. Windows needs `wine` and `micromamba` on the path.
set -euo pipefail
project=$(cd "$(dirname "$0")/.." && pwd)
platform=${1:?windows or arm}
mkdir -p "${2:?a folder to install into}"
folder=$(cd "$2" && pwd)
shift 2
[ $# -gt 0 ] || set -- tests/compile/test_{operations,programs,hot_code,cache,fallbacks}.py \
    tests/integrate/test_compilation.py tests/test_what_works.py tests/policy/test_state_space.py
pytest=(-m pytest -o addopts=--import-mode=importlib -p no:cacheprovider -q "$@")

install() {
    python3 -m pip install --quiet --python-version 3.11 --only-binary :all: "$@" \
        casadi cloudpickle diffrax jax==0.10.2 'ml_dtypes!=0.7.0' llvmlite matplotlib openpyxl \
        pandas pytest scipy tqdm tzdata
}

windows() {
    export WINEPREFIX=$folder/prefix WINEDEBUG=-all
    export WINEDLLOVERRIDES="mscoree=;mshtml=;ucrtbase,msvcp140,vcruntime140,vcruntime140_1=n,b"
    export WINEPATH="Z:$folder/py/Library/bin" PYTHONPATH="Z:$project"
    if [ ! -e "$folder/has-windows" ]; then
        micromamba create -qy -p "$folder/py" --platform win-64 -c conda-forge python=3.11
        install --target "$folder/py/Lib/site-packages" --platform win_amd64 colorama
        wine winecfg -v win10
        touch "$folder/has-windows"
    fi
    cd "$project"
    : | wine "$folder/py/python.exe" "${pytest[@]}" 2>&1 | cat  # it wants pipes, not files
}

arm() {
    cd "$folder"
    if [ ! -e has-arm ]; then
        apt-get download qemu-user-static
        dpkg -x qemu-user-static*.deb qemu
        mkdir -p apt/lists/partial apt/cache/archives/partial root
        touch apt/status
        apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64
            -o "Dir::State::Lists=$folder/apt/lists" -o "Dir::State::status=$folder/apt/status"
            -o "Dir::Cache=$folder/apt/cache")
        "${apt[@]}" update
        "${apt[@]}" install -y --download-only --no-install-recommends python3.11 libstdc++6
        for package in apt/cache/archives/*.deb; do dpkg -x "$package" root; done
        install --target site --platform=manylinux{_2_28,_2_27,2014}_aarch64
        touch has-arm
    fi
    # Tests start more processes, so the emulator goes by Python's name.
    cat >python <<END
#!/bin/sh
PYTHONEXECUTABLE=$folder/python exec $folder/qemu/usr/bin/qemu-aarch64-static -cpu neoverse-n1 \\
    -L $folder/root -E PYTHONHOME=$folder/root/usr -E PYTHONPATH=$folder/site:$project \\
    $folder/root/usr/bin/python3.11 "\$@"
END
    chmod +x python
    cd "$project"
    "$folder/python" "${pytest[@]}"
}

case $platform in
    windows | arm) "$platform" ;;
    *) echo "Choose windows or arm, not $platform." >&2 && exit 2 ;;
esac
