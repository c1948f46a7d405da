# Runs Dalli's commands on a sidecar, and then those on standard input.
require 'dalli'

$stdout.sync = true
Dalli.logger.level = Logger::ERROR
c = Dalli::Client.new("#{ARGV[0]}:#{ARGV[1]}", socket_timeout: 120, socket_max_failures: 1)

def expect(wanted, got)
  raise "wanted #{wanted.inspect}, got #{got.inspect}" unless wanted == got
end

cas = c.set('rb:a', { x: 1 })
expect({ x: 1 }, c.get('rb:a'))
expect(true, !!c.set_cas('rb:a', 2, cas))
expect(false, c.set_cas('rb:a', 3, cas))
expect(true, !!c.cas('rb:a') { |n| n + 1 })
expect(3, c.gat('rb:a', 100))
expect(false, c.delete_cas('rb:a', cas))
expect(true, c.delete_cas('rb:a', c.get_cas('rb:a').last))
c.multi { 200.times { |i| c.set("rb:#{i}", i, 100) } }
expect(200.times.to_h { |i| ["rb:#{i}", i] }, c.get_multi(300.times.map { |i| "rb:#{i}" }))
expect([true, false], 2.times.map { !!c.add('rb:b', 'm', 0, raw: true) })
expect([true, true, 'amz'], [c.append('rb:b', 'z'), c.prepend('rb:b', 'a'), c.get('rb:b', raw: true)])
c.replace('rb:none', 'x')
expect(nil, c.get('rb:none'))
expect([nil, 7, 10, 0], [c.incr('rb:n'), c.incr('rb:n', 1, 100, 7), c.incr('rb:n', 3), c.decr('rb:n', 11)])
expect([true, nil], [c.touch('rb:b', 100), c.touch('rb:none', 100)])
expect([true, nil], 2.times.map { c.delete('rb:b') })
expect(['loaded'] * 2, %w[loaded again].map { |value| c.fetch('rb:f') { value } })
expect(true, c.stats.values.first['cmd_get'].to_i > 300)
expect(true, c.version.values.first.start_with?('1.6'))
puts 'ready'

$stdin.each_line do |line|
  verb, *args = line.split
  if verb == 'set'
    expect(true, !!c.set(args[0], args[1], 0, raw: true))
    puts
  elsif verb == 'delete'
    c.delete(args[0])
    puts
  elsif args.size == 1
    puts c.get(args[0]) || '-'
  else
    found = c.get_multi(args)
    puts args.map { |key| found.fetch(key, '-') }.join(' ')
  end
end
