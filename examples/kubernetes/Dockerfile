# From the repository's root: docker build -f examples/kubernetes/Dockerfile -t example.com/highread .
FROM golang:1.26 AS build
WORKDIR /src
COPY . .
RUN CGO_ENABLED=0 go build -o /highread ./cmd/highread

FROM scratch
COPY --from=build /highread /highread
USER 65534
ENTRYPOINT ["/highread"]
