package sqlite

import (
	"fmt"
	"sync"

	"modernc.org/sqlite/vfs"

	"github.com/durable/durable/store/internal/memvfs"
	"github.com/durable/durable/store/internal/sqliteconn"
	"github.com/durable/durable/store/internal/sqlstore"
)

// memory holds the files of every ":memory:" database, each under its own name.
var (
	memory    memvfs.FS
	memoryVFS = sync.OnceValues(func() (string, error) {
		name, _, err := vfs.Register(&memory)
		return name, err
	})
)

// locateVirtual is locate for a database that only this process can reach.
func (db *database) locateVirtual() (err error) {
	base := db.options.vfs
	db.path, db.owners = db.name, &localOwner{}
	if db.name == memoryPath {
		db.path, db.syncNormal, db.lazy = fmt.Sprint("memory-", sqlstore.NewID()), true, true
		if base, err = memoryVFS(); err != nil {
			return err
		}
	}
	db.vfs, err = sqliteconn.WithSharedMemory(base)
	return err
}

// forget frees a database in memory.
func (db *database) forget() {
	if db.name == memoryPath {
		for _, suffix := range [...]string{"", "-wal", "-journal"} {
			_ = memory.Delete(db.path+suffix, false)
		}
	}
}

// localOwners holds the live owners of the databases that have no lock files.
var localOwners sync.Map

type localOwner struct {
	once sync.Once
	id   int64
}

func (o *localOwner) Own(newID func() int64) (int64, error) {
	o.once.Do(func() {
		o.id = newID()
		localOwners.Store(o.id, true)
	})
	return o.id, nil
}

func (*localOwner) Alive(id int64) (bool, error) {
	_, alive := localOwners.Load(id)
	return alive, nil
}

func (o *localOwner) Close() error {
	localOwners.Delete(o.id)
	return nil
}
