package sqliteconn

import (
	"fmt"
	"slices"
	"sync"
	"unsafe"

	"modernc.org/libc"
	lib "modernc.org/sqlite/lib"
)

// A file system written in Go has no shared memory, and without it WAL mode
// allows one connection. This file lends it the heap, so that the connections of
// one process work together as they do on a file.

// heap guards the state of all such file systems.
var heap = struct {
	sync.Mutex
	wrappers map[lib.Tsqlite3_vfs]string
	indexes  map[indexKey]*walIndex
	users    map[uintptr]*walUser
}{wrappers: map[lib.Tsqlite3_vfs]string{}, indexes: map[indexKey]*walIndex{}, users: map[uintptr]*walUser{}}

type indexKey struct {
	vfs  uintptr
	path string
}

// walIndex is the shared memory of one database.
type walIndex struct {
	key     indexKey
	regions []uintptr
	users   []*walUser
}

// walUser is one connection's use of a walIndex, with a bit for each lock.
type walUser struct {
	index             *walIndex
	shared, exclusive uint32
}

// wrapper is a file system that passes everything on to base.
type wrapper struct {
	lib.Tsqlite3_vfs
	base uintptr
}

// fileTail follows the base's own data in each open file.
type fileTail struct {
	methods   lib.Tsqlite3_io_methods
	vfs, path uintptr
}

// WithSharedMemory returns the name of a file system that is the named one with
// shared memory added, unless it has its own. It stays registered for good.
func WithSharedMemory(name string) (string, error) {
	tls := libc.NewTLS()
	defer tls.Close()
	cName, err := libc.CString(name)
	if err != nil {
		return "", errNoMemory
	}
	defer libc.Xfree(tls, cName)
	base := lib.Xsqlite3_vfs_find(tls, cName)
	if base == 0 {
		return "", fmt.Errorf("no VFS is registered as %q", name)
	}

	heap.Lock()
	defer heap.Unlock()
	// A name may be given up and used again, so the key is the whole description.
	b := at[lib.Tsqlite3_vfs](base)
	description := lib.Tsqlite3_vfs{
		FiVersion: min(b.FiVersion, 2), FszOsFile: b.FszOsFile, FmxPathname: b.FmxPathname, FzName: b.FzName, FpAppData: b.FpAppData,
		FxDelete: b.FxDelete, FxAccess: b.FxAccess, FxFullPathname: b.FxFullPathname, FxRandomness: b.FxRandomness,
		FxSleep: b.FxSleep, FxCurrentTime: b.FxCurrentTime, FxGetLastError: b.FxGetLastError,
	}
	if b.FiVersion >= 2 {
		description.FxCurrentTimeInt64 = b.FxCurrentTimeInt64
	}
	if known, ok := heap.wrappers[description]; ok {
		return known, nil
	}
	name = fmt.Sprint("durable-", len(heap.wrappers))
	w := wrapper{description, base}
	w.FszOsFile = int32(tailOffset(base) + unsafe.Sizeof(fileTail{}))
	w.FxOpen = function(openFile)
	w.FzName, err = libc.CString(name)
	address := libc.Xcalloc(tls, 1, libc.Tsize_t(unsafe.Sizeof(w)))
	if err != nil || address == 0 {
		return "", errNoMemory
	}
	*at[wrapper](address) = w
	if rc := lib.Xsqlite3_vfs_register(tls, address, 0); rc != lib.SQLITE_OK {
		return "", &Error{int(rc), "cannot register a VFS"}
	}
	heap.wrappers[description] = name
	return name, nil
}

func tailOffset(base uintptr) uintptr { return uintptr(at[lib.Tsqlite3_vfs](base).FszOsFile+7) &^ 7 }

func openFile(tls *libc.TLS, vfs, path, file uintptr, flags int32, outFlags uintptr) int32 {
	base := at[wrapper](vfs).base
	open := *at[func(*libc.TLS, uintptr, uintptr, uintptr, int32, uintptr) int32](base + unsafe.Offsetof(lib.Tsqlite3_vfs{}.FxOpen))
	if rc := open(tls, base, path, file, flags, outFlags); rc != lib.SQLITE_OK || flags&lib.SQLITE_OPEN_MAIN_DB == 0 {
		return rc
	}
	header := at[lib.Tsqlite3_file](file)
	own := at[lib.Tsqlite3_io_methods](header.FpMethods)
	if own.FiVersion >= 2 && own.FxShmMap != 0 {
		return lib.SQLITE_OK
	}
	header.FpMethods = file + tailOffset(base)
	*at[fileTail](header.FpMethods) = fileTail{vfs: vfs, path: path, methods: lib.Tsqlite3_io_methods{
		FiVersion: 2, FxClose: own.FxClose, FxRead: own.FxRead, FxWrite: own.FxWrite, FxTruncate: own.FxTruncate,
		FxSync: own.FxSync, FxFileSize: own.FxFileSize, FxLock: own.FxLock, FxUnlock: own.FxUnlock,
		FxCheckReservedLock: own.FxCheckReservedLock, FxFileControl: own.FxFileControl, FxSectorSize: own.FxSectorSize,
		FxDeviceCharacteristics: own.FxDeviceCharacteristics,

		FxShmMap: function(shmMap), FxShmLock: function(shmLock), FxShmBarrier: function(shmBarrier), FxShmUnmap: function(shmUnmap),
	}}
	return lib.SQLITE_OK
}

// userOf needs heap's lock.
func userOf(file uintptr) *walUser {
	if user := heap.users[file]; user != nil {
		return user
	}
	tail := at[fileTail](at[lib.Tsqlite3_file](file).FpMethods)
	key := indexKey{tail.vfs, libc.GoString(tail.path)}
	if heap.indexes[key] == nil {
		heap.indexes[key] = &walIndex{key: key}
	}
	user := &walUser{index: heap.indexes[key]}
	user.index.users = append(user.index.users, user)
	heap.users[file] = user
	return user
}

func shmMap(tls *libc.TLS, file uintptr, region, size, extend int32, out uintptr) int32 {
	heap.Lock()
	defer heap.Unlock()
	index := userOf(file).index
	for *at[uintptr](out) = 0; int(region) >= len(index.regions); {
		if extend == 0 {
			return lib.SQLITE_OK
		}
		memory := libc.Xcalloc(tls, 1, libc.Tsize_t(size))
		if memory == 0 {
			return lib.SQLITE_NOMEM
		}
		index.regions = append(index.regions, memory)
	}
	*at[uintptr](out) = index.regions[region]
	return lib.SQLITE_OK
}

func shmLock(_ *libc.TLS, file uintptr, first, n, flags int32) int32 {
	heap.Lock()
	defer heap.Unlock()
	user, locks := userOf(file), uint32(1<<n-1)<<first
	if flags&lib.SQLITE_SHM_UNLOCK != 0 {
		user.shared &^= locks
		user.exclusive &^= locks
		return lib.SQLITE_OK
	}
	exclusive := flags&lib.SQLITE_SHM_EXCLUSIVE != 0
	for _, other := range user.index.users {
		if other != user && (other.exclusive&locks != 0 || exclusive && other.shared&locks != 0) {
			return lib.SQLITE_BUSY
		}
	}
	if exclusive {
		user.exclusive |= locks
	} else {
		user.shared |= locks
	}
	return lib.SQLITE_OK
}

// shmBarrier orders memory by passing through the lock.
func shmBarrier(*libc.TLS, uintptr) {
	heap.Lock()
	defer heap.Unlock()
}

func shmUnmap(tls *libc.TLS, file uintptr, _ int32) int32 {
	heap.Lock()
	defer heap.Unlock()
	user := userOf(file)
	index := user.index
	delete(heap.users, file)
	index.users = slices.DeleteFunc(index.users, func(u *walUser) bool { return u == user })
	if len(index.users) == 0 {
		delete(heap.indexes, index.key)
		for _, memory := range index.regions {
			libc.Xfree(tls, memory)
		}
	}
	return lib.SQLITE_OK
}
