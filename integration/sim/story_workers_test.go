//go:build go1.25

package sim_test

import (
	"bufio"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"
)

var storyWorkerFlag = flag.Bool("worker.stories", false, "for a worker: play the stories that are named on standard input")

// storyAnswer begins the line on which a worker gives a story's findings.
const storyAnswer = "findings: "

// serveStories is a worker's whole life.
func serveStories(t *testing.T) {
	for names := bufio.NewScanner(os.Stdin); names.Scan(); {
		s, err := parseStory(names.Text())
		require.NoError(t, err)
		findings, err := json.Marshal(s.play(t, storySeed))
		require.NoError(t, err)
		fmt.Printf("%s%s\n", storyAnswer, findings)
	}
}

// A storyWorker is a copy of this process, since each can run one world at a time.
type storyWorker struct {
	names   io.Writer
	answers *bufio.Scanner
}

func startStoryWorker(t *testing.T) storyWorker {
	cmd := exec.Command(os.Args[0], "-test.run=^TestStories$", "-worker.stories", fmt.Sprint("-patience=", *patienceFlag))
	cmd.Stderr = os.Stderr
	names, err := cmd.StdinPipe()
	require.NoError(t, err)
	answers, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	t.Cleanup(func() {
		names.Close()
		require.NoError(t, cmd.Wait())
	})
	return storyWorker{names, bufio.NewScanner(answers)}
}

func (w storyWorker) play(s shortStory) (findings []storyFinding, err error) {
	_, _ = fmt.Fprintln(w.names, s) // a worker that has died gives no answer, either
	var said strings.Builder
	for w.answers.Scan() {
		if answer, ok := strings.CutPrefix(w.answers.Text(), storyAnswer); ok {
			err := json.Unmarshal([]byte(answer), &findings)
			return findings, err
		}
		fmt.Fprintln(&said, w.answers.Text())
	}
	return nil, fmt.Errorf("a worker failed in %v:\n%s", s, &said)
}

// playStories returns each story's findings. With no workers, this process plays them.
func playStories(t *testing.T, stories []shortStory, workers []storyWorker) [][]storyFinding {
	findings, next := make([][]storyFinding, len(stories)), make(chan int, len(stories))
	for i, s := range stories {
		if len(workers) == 0 {
			findings[i] = s.play(t, storySeed)
		}
		next <- i
	}
	close(next)
	var running sync.WaitGroup
	failures := make([]error, len(workers))
	for n, w := range workers {
		running.Go(func() {
			for i := range next {
				if findings[i], failures[n] = w.play(stories[i]); failures[n] != nil {
					return
				}
			}
		})
	}
	running.Wait()
	for _, err := range failures {
		require.NoError(t, err)
	}
	return findings
}
