# The jobs of test_frameworks.py. Sidekiq's worker requires this file. Run by itself, it is the client:
#   sidekiq_jobs.rb enqueue_mixed | enqueue COUNT | statistics
# A job records that it ran in a file under JOBS_FOLDER, where no fault of the server can reach.

require 'sidekiq'
require 'sidekiq/api'

REDIS = { url: ENV.fetch('REDIS_URL') }.freeze
FOLDER = ENV.fetch('JOBS_FOLDER')
Redis.silence_deprecations = true

Sidekiq.configure_client { |config| config.redis = REDIS }
Sidekiq.configure_server do |config|
  config.redis = REDIS
  config.options[:poll_interval_average] = 0.2
  if ENV['RELIABLE_FETCH']
    require 'sidekiq-reliable-fetch'
    Sidekiq::ReliableFetch.setup_reliable_fetch!(config)
  end
end

class Record
  include Sidekiq::Worker

  def perform(name)
    File.write("#{FOLDER}/done", "#{name}\n", mode: 'a')
  end
end

# The last hundred wait for a file, so that the queue cannot run dry before the test has done its worst.
class RecordSlowly < Record
  def perform(number, count)
    sleep 0.01
    sleep 0.01 until number < count - 100 || File.exist?("#{FOLDER}/finish")
    super(number)
  end
end

class Fail
  include Sidekiq::Worker
  sidekiq_retry_in { 3600 }

  def perform
    raise 'as planned'
  end
end

def enqueue_mixed
  Record.perform_bulk((0...200).map { |number| [number] })
  Record.set(queue: 'urgent').perform_async('urgent')
  Record.perform_in(1, 'soon')
  Record.perform_in(3600, 'later')
  Fail.perform_async
  Fail.set(retry: 0).perform_async
end

def enqueue(count)
  Integer(count).times { |number| RecordSlowly.perform_async(number, Integer(count)) }
end

def statistics
  stats = Sidekiq::Stats.new
  puts JSON.generate(processed: stats.processed, failed: stats.failed, queues: stats.queues,
                     scheduled: Sidekiq::ScheduledSet.new.map(&:args),
                     retries: Sidekiq::RetrySet.new.map { |job| job['error_message'] },
                     dead: Sidekiq::DeadSet.new.map(&:klass), workers: Sidekiq::ProcessSet.new.count)
end

send(*ARGV) if $PROGRAM_NAME == __FILE__
