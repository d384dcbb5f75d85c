package backoff_test

import (
	"fmt"
	"time"

	cenkalti "github.com/cenkalti/backoff/v4"

	"github.com/durable/durable/backoff"
)

func ExampleExponential() {
	s := backoff.Exponential(2*time.Second, time.Minute)
	fmt.Println(s.Delay(1), s.Delay(2), s.Delay(5), s.Delay(6), s.Delay(1000))
	// Output: 2s 4s 32s 1m0s 1m0s
}

func ExampleLinear() {
	s := backoff.Linear(2*time.Second, 3*time.Second)
	fmt.Println(s.Delay(1), s.Delay(2), s.Delay(3))
	// Output: 2s 5s 8s
}

func ExampleConstant() {
	s := backoff.Constant(time.Second)
	fmt.Println(s.Delay(1), s.Delay(100))
	// Output: 1s 1s
}

func ExampleJitter() {
	d := backoff.Jitter(backoff.Constant(8*time.Second), 0.25).Delay(1)
	fmt.Println(6*time.Second <= d && d <= 10*time.Second)
	// Output: true
}

func ExampleFunc() {
	waits := []time.Duration{time.Second, time.Hour}
	s := backoff.Func(func(attempt int) time.Duration {
		if attempt > len(waits) {
			return backoff.Stop
		}
		return waits[attempt-1]
	})
	fmt.Println(s.Delay(1), s.Delay(2), s.Delay(3) == backoff.Stop)
	// Output: 1s 1h0m0s true
}

func ExampleFrom() {
	s := backoff.From(func() cenkalti.BackOff {
		return cenkalti.NewExponentialBackOff(
			cenkalti.WithInitialInterval(time.Second),
			cenkalti.WithMultiplier(3),
			cenkalti.WithRandomizationFactor(0))
	})
	fmt.Println(s.Delay(1), s.Delay(2), s.Delay(3))
	// Output: 1s 3s 9s
}
