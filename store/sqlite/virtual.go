package sqlite

import (
	"os"
	"path/filepath"

	"github.com/durable/durable/internal/ownerlock"
)

func (db *database) locateVirtual() error {
	dir, err := os.MkdirTemp("", "durable")
	if err != nil {
		return err
	}
	db.syncNormal = true
	db.release = func() error { return os.RemoveAll(dir) }
	db.path = filepath.Join(dir, "db")
	db.owners = ownerlock.New(db.path+"-owners", 0o600)
	return nil
}
