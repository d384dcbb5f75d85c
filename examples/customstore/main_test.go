package main

func Example() {
	main()
	// Output:
	// first engine
	//   squaring 1
	//   squaring 2
	// second engine
	//   squaring 3
	//   squaring 4
	// total 30
}
