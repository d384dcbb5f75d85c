// Quickstart is the README's program. Stop it at any moment and run it again.
package main

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/durable/durable"
)

var measure = durable.NewTask("measure", func(ctx context.Context, word string) (int, error) {
	fmt.Println("measuring", word)
	time.Sleep(500 * time.Millisecond) // slow work, worth doing only once
	return len(word), nil
})

var total = durable.NewWorkflow("total", func(ctx context.Context, words []string) (int, error) {
	sum := 0
	for _, word := range words {
		n, err := measure.Call(ctx, word) // on disk when it returns
		if err != nil {
			return 0, err
		}
		sum += n
	}
	return sum, nil
})

func main() {
	engine, err := durable.Open("jobs.db")
	if err != nil {
		log.Fatal(err)
	}
	defer engine.Close()

	// Kill it and run it again: it goes on where it was.
	sum, err := total.Run(context.Background(), engine, []string{"kill", "me", "at", "any", "time"})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("total", sum)
}
