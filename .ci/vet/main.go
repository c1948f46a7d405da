// Command vet runs the checks of "go vet" from source. For another platform,
// "go vet" would first compile the standard library, which takes far longer.
package main

import (
	"golang.org/x/tools/go/analysis/multichecker"
	"golang.org/x/tools/go/analysis/suite/vet"
)

func main() { multichecker.Main(vet.Suite...) }
