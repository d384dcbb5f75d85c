package durable_test

import (
	"context"
	"fmt"

	"github.com/durable/durable"
)

// Stop this script at any moment, and run it again: it goes on where it was.
func ExampleMain() {
	upload := durable.NewTask("upload", func(_ context.Context, file string) (string, error) {
		fmt.Println("uploading", file)
		return "https://example.com/" + file, nil
	})
	durable.Main("release.db", func(ctx context.Context) error {
		_, err := upload.Map(ctx, []string{"linux.tar.gz", "windows.zip"}, durable.Concurrency(8))
		return err
	})
}
